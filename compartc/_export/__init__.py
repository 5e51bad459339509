"""Models as programs that stand on their own."""
