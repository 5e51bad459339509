"""R0 and other threshold numbers: their values, ratios and crossings of 1."""
