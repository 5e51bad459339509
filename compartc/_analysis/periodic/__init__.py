"""The reproduction number of a model whose rates and events repeat with a period."""
