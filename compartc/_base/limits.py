"""Sizes past which a request is refused. They sit well above real use; docs/limits.md lists them."""

SPEC_BYTES = 5_000_000
TABLE_BYTES = 100_000_000
# Operators inside operators, counted through the formulas that a formula reads.
NESTING = 250
NUMBER_DIGITS = 1_000
INDEX_LABELS = 100_000
STAGES = 200
# Elements of one family, and compartments of one model.
ELEMENTS = 20_000_000
# Expression nodes after strata are written out as scalars.
EXPANDED_NODES = 2_000_000
