"""Sizes past which a request is refused. They sit well above real use; docs/limits.md lists them."""

SPEC_BYTES = 5_000_000
TABLE_BYTES = 100_000_000
# Operators inside operators, counted through the formulas that a formula reads.
NESTING = 250
# Python itself refuses to print an integer of more than 4,300.
NUMBER_DIGITS = 4_000
NUMBER_BITS = (10**NUMBER_DIGITS).bit_length()
INDEX_LABELS = 100_000
MODEL_LABELS = 1_000_000
# NumPy's arrays have at most 32 axes.
VARIABLES = 24
STAGES = 200
# One flow becomes a flow for each choice of a stage from each of its sources.
STAGE_CHOICES = STAGES**2
# Elements of one family, and compartments of one model.
ELEMENTS = 20_000_000
# Terms of a sum over all members of its family, before shared parts are taken out.
SUM_TERMS = 100_000_000_000
# Terms that are tested against a sum's condition and its constant factors.
TESTED_TERMS = 1_000_000_000
# Numbers that are held at once: of all parameters, or of the terms of one sum.
HELD_NUMBERS = 100_000_000
# Expression nodes after strata are written out as scalars.
EXPANDED_NODES = 2_000_000
# Compartments of a model whose equilibria are sought, as that takes all the eigenvalues of a full matrix.
EQUILIBRIUM_COMPARTMENTS = 2_000
# Points in the grid of a sweep.
SWEEP_POINTS = 1_000_000
