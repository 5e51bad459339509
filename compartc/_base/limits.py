"""Sizes past which a request is refused. They sit well above real use; docs/limits.md lists them."""

SPEC_BYTES = 5_000_000
TABLE_BYTES = 100_000_000
# Brackets, operators and formulas of formulas. It keeps every recursive pass inside Python's stack.
NESTING = 100
NUMBER_DIGITS = 1_000
INDEX_LABELS = 100_000
STAGES = 200
# Elements of one family, and compartments of one model.
ELEMENTS = 20_000_000
# Expression nodes after strata are written out as scalars.
EXPANDED_NODES = 2_000_000
