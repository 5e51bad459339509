"""Models and data that the tests of fitting share."""

import warnings

import compartc

IN_BED = {"day": range(1, 15), "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}


def school(noise="negative_binomial(I, k)", more="", beta=1.7, gamma=0.5):
    return compartc.loads(f"""time day
compartments S, I, R
infected I
param beta = {beta}, gamma = {gamma}, k = 10
flow infection: S -> I @ beta * S * I / 763
flow recovery: I -> R @ gamma * I
init S = 762, I = 1
observe in_bed ~ {noise}
{more}""")


def decay(observation, more="", rate="r"):
    """X(t) is 100 exp(-r t), so its likelihoods have closed forms."""
    text = f"compartments X\nparam r = 0.3\nflow death: X -> @ {rate} * X\ninit X = 100\nobserve y ~ {observation}\n"
    return compartc.loads(text + more)


def with_warnings(call):
    """Return the result of `call`, and the messages of its warnings by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", compartc.CompartcWarning)
        result = call()
    found = {}
    for diagnostic in (each.message.diagnostic for each in caught if each.category is compartc.CompartcWarning):
        found[diagnostic.code] = f"{found.get(diagnostic.code, '')} {diagnostic.message}"
    return result, found
