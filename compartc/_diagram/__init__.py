"""The flow graph and its diagram.

The stages are `arrows` and `forks` (what to draw), `labels` (its text), `grid` and `ranking` (where the boxes go),
`junctions` (where arrows fork), `router` (where the arrows and labels go), `drawing` (lines and colours), and one
module for each file format.
"""
