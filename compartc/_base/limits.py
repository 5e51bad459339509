"""Sizes past which a request is refused. They sit well above real use; docs/limits.md lists them."""

SPEC_BYTES = 5_000_000
TABLE_BYTES = 100_000_000
# The depth of nested operators in a formula, including those in the formulas that it reads.
NESTING = 250
# Python itself refuses to print an integer of more than 4,300 digits.
NUMBER_DIGITS = 4_000
NUMBER_BITS = (10**NUMBER_DIGITS).bit_length()
INDEX_LABELS = 100_000
MODEL_LABELS = 1_000_000
# The index variables that are in scope at once. Each is an axis, and NumPy's arrays have at most 32.
VARIABLES = 24
STAGES = 200
# The flows that one flow expands into, which is one for each combination of its sources' stages.
STAGE_CHOICES = STAGES**2
# The elements of one family, and the compartments of one model.
ELEMENTS = 20_000_000
# The terms of a sum over all members of its family, before common factors are taken out.
SUM_TERMS = 100_000_000_000
# The terms that are tested against a sum's condition and its constant factors.
TESTED_TERMS = 1_000_000_000
# The numbers in memory at once, either for all parameters or for the terms of one sum.
HELD_NUMBERS = 100_000_000
# The expression nodes after strata are written out as scalars.
EXPANDED_NODES = 2_000_000
# The compartments of a model whose equilibria are sought, since that needs all the eigenvalues of a dense matrix.
EQUILIBRIUM_COMPARTMENTS = 2_000
# Continuation solves a dense linear system at each of thousands of steps.
BIFURCATION_COMPARTMENTS = 200
# The points in the grid of a sweep.
SWEEP_POINTS = 1_000_000
