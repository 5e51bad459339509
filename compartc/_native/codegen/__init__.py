"""Generated code that every method shares: formulas, their bounds, stops, events and rows."""
