"""Evaluation of the short forms in JSON output, by Python's own arithmetic."""

import math
import re

FUNCTIONS = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log, "max": max, "min": min, "floor": math.floor}


def value(text, known):
    """The value of a formula in `.cmp` syntax. Names are looked up in `known`, with elements spelt as `C[1,2]`."""

    def look_up(match):
        name = re.sub(r'[ "]', "", match[0])
        return name if name in (*FUNCTIONS, "and", "or") and name not in known else f"({known[name]!r})"

    python = re.sub(r"(?<![\w.])[A-Za-z_]\w*(\[[^]]*\])?", look_up, text).replace("^", "**")
    return eval(python, dict(FUNCTIONS))


def names(short, known):
    """`known` with the value of each name of `where`, each of which may read only those before it."""
    known = dict(known)
    for name, text in short["where"].items():
        known[name] = value(text, known)
    return known


def parameters(model):
    from compartc._analysis.invasion.derivation import element_values
    from compartc._model.values import parameter_values

    return element_values(model._system, parameter_values(model._system))
