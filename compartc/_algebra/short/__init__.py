"""Short forms: formulas written with the names that a paper would introduce."""
