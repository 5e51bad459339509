"""The tokeniser, the parser with its syntax errors, and the formatter."""
