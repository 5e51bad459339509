"""The flow graph and its figure: arrows, then a grid of boxes, then routes and labels, then a file."""
