"""Every view and analysis of a model on one HTML page."""
