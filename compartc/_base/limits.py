"""Sizes past which a request is refused. They sit well above real use; docs/limits.md lists them."""

SPEC_BYTES = 5_000_000
TABLE_BYTES = 100_000_000
# Operators inside operators, counted through the formulas that a formula reads.
NESTING = 250
# Python itself refuses to print an integer of more than 4,300.
NUMBER_DIGITS = 4_000
INDEX_LABELS = 100_000
STAGES = 200
# Elements of one family, and compartments of one model.
ELEMENTS = 20_000_000
# Terms of a sum over all members of its family, before shared parts are taken out.
SUM_TERMS = 100_000_000_000
# Expression nodes after strata are written out as scalars.
EXPANDED_NODES = 2_000_000
# Compartments of a model whose equilibria are sought, as that takes all the eigenvalues of a full matrix.
EQUILIBRIUM_COMPARTMENTS = 2_000
# Points in the grid of a sweep.
SWEEP_POINTS = 1_000_000
