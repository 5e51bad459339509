"""The probability that infection dies out."""
