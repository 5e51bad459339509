"""The flow graph and its diagram.

The stages are `arrows` (what to draw), `labels` (its text), `grid` and `ranking` (where the boxes go), `router`
(where the arrows and labels go), `drawing` (lines and colours), and one module for each file format.
"""
