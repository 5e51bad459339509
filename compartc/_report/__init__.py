"""The report, which puts every view and analysis of a model on one HTML page."""
