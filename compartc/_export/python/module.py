"""Assembles the exported module from the helpers that the model needs, the model itself, and the simulators."""

from __future__ import annotations

import ast
import builtins
import re
from pathlib import Path

from compartc._export.python.formulas import Identifiers, function_definitions
from compartc._export.python.model import ModelSource
from compartc._export.python.switches import warn_of_hidden_pulses
from compartc._model.passes.following import follow_events
from compartc._model.passes.sums import factor_sums
from compartc._model.system import System
from compartc._native.lowering.equalities import locate_equalities, warn_of_unreliable_equality
from compartc._simulation.exporting import exportable

_HEAD = '''"""A compartmental model, written by compartc. It needs only NumPy and SciPy.

    simulate_ode(until, step)            solves the ODEs, and gives a dict of arrays
    simulate_exact(until, step, seed=1)  gives one exact stochastic run in the same form
    parameters({name: value})            gives every parameter as a dict p, with some replaced
    rhs(t, y, p), initial_state(p)       suit scipy.integrate.solve_ivp; STATE names the elements of y
    TRANSITIONS, rates(t, y, p)          describe the Markov chain

The equations are under the heading "The model". A family is a name with indices, such as S[age], and is
held as an array. Its elements are addressed by their positions from 0 in LABELS.

As a script it prints a CSV table; see --help.
"""

import argparse
import csv
import functools
import itertools
import math
import sys
import warnings

import numpy as np
import scipy
'''
# The names that the model's functions use or define, besides the helpers. No name of a model may hide one.
_OWN_NAMES = """
    argparse csv functools itertools math sys warnings np scipy
    parameters initial_values rates outputs event_times triggers switches guards
    t y p random member given values flows actions times holds cumulative incidence MEMBERS TRANSITIONS
"""


def python_module(system: System) -> str:
    """Return the source of a standalone Python module that simulates `system`."""
    warn_of_unreliable_equality(system)
    lowered = follow_events(exportable(system, "the Python module"))
    if system.starts_at_equilibrium:
        system = lowered
    warn_of_hidden_pulses(lowered)
    lowered = factor_sums(locate_equalities(lowered)[0])
    helpers, simulators = _template("helpers") + function_definitions() + _template("events"), _template("simulators")
    trees = [ast.parse(helpers), ast.parse(simulators)]
    reserved = {
        *_OWN_NAMES.split(),
        *dir(builtins),
        *(name for tree in trees for name in _global_names(tree)),
    }
    model = "\n\n\n".join(ModelSource(lowered, Identifiers(lowered, reserved), system).sections())
    parts = {
        "Helpers": "\n\n\n".join(_called_definitions(helpers, trees[0], model + simulators)),
        "The model": model,
        "Simulators": simulators,
    }
    head = _HEAD if "functools." in model else _HEAD.replace("import functools\n", "")
    return "\n\n".join([head, *(f"# {f'{title} ':-<98}\n\n\n{code.strip()}\n" for title, code in parts.items())])


def _template(name: str) -> str:
    return Path(__file__).with_name(f"{name}.py.in").read_text(encoding="utf-8")


def _global_names(tree: ast.Module) -> set[str]:
    """Return the names that a template defines at its top level, and the upper-case constants that it reads."""
    defined = {node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return defined | {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id.isupper()}


def _called_definitions(source: str, tree: ast.Module, caller: str) -> list[str]:
    """Return the definitions in `source` that the code `caller` calls, directly or not. `tree` is `source` parsed."""
    lines = source.split("\n")
    definitions = {
        node.name: "\n".join(lines[node.lineno - 1 : node.end_lineno])
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    needed, pending = set[str](), [caller]
    while pending:
        called = set(re.findall(r"(?<![\w.])(\w+)\(", pending.pop())) & definitions.keys() - needed
        needed |= called
        pending += (definitions[name] for name in called)
    return [code for name, code in definitions.items() if name in needed]
