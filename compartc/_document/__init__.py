"""Results as blocks of prose, tables and formulas, and their forms in text, HTML and LaTeX."""
