"""Global stability of the disease-free state, by the matrix-theoretic method of Shuai and van den Driessche (2013).

The infected compartments obey dx/dt = (F - V) x - f. With u a left eigenvector of F V^-1 for R0, the function Q = u x
has the derivative (R0 - 1) u V x - u f. If f >= 0 in the invariant region, x is below the solution of the linear
equations, which decays when R0 < 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.next_generation import Linearised
from compartc._algebra.region import Region
from compartc._algebra.short.glossary import Glossary, is_simple, with_sums_named
from compartc._algebra.short.hazards import linear_terms
from compartc._algebra.short.radius import RadiusParts
from compartc._algebra.symbols import Symbolic


class Obstacle(NamedTuple):
    """A term of f, in the equation of `compartment` and from `flow`, that is not shown to be at least 0."""

    compartment: str
    flow: str
    term: Symbolic


def lyapunov_function(named: Linearised, parts: RadiusParts | None, glossary: Glossary) -> Symbolic:
    """Return Q. With several strains it is the sum of their functions, and its weights are numbers if need be."""
    value, cells = glossary.reference.value, named.offspring
    generation = np.array([[value(cells[i][j]) if i in cells else 0.0 for j in named.infected] for i in named.infected])
    total = dict.fromkeys(named.infected, sympy.S.Zero)
    for block, radius in parts.strains if parts else ():
        for own in _type_weights(block, radius, cells):
            weights = {j: sympy.Add(*(weight * cells[i][j] for i, weight in own.items())) / radius for j in total} | own
            numbers = np.array(list(map(value, weights.values())))
            if np.allclose(numbers @ generation, value(radius) * numbers, rtol=1e-8, atol=0):
                total = {name: total[name] + glossary.tidy(weights[name]) for name in total}
                break
        else:
            total = {}
            break
    if not any(total.values()):
        values, vectors = np.linalg.eig(generation.T)
        vector = np.abs(vectors[:, np.argmax(values.real)])
        total = {
            name: sympy.Float(x, 12) for name, x in zip(named.infected, vector / vector.max(), strict=True) if x > 1e-12
        }
    short = {name: weight if is_simple(weight) else glossary.numbered(weight) for name, weight in total.items()}
    return sympy.Add(*(weight * glossary.symbols[name] for name, weight in short.items()))


def _type_weights(
    block: Sequence[str], radius: Symbolic, cells: Mapping[str, Mapping[str, Symbolic]]
) -> Iterator[dict[str, Symbolic]]:
    """Yield what the left eigenvector is on a block's types if the block has rank 1, and if it has two types."""
    first = block[0]
    if len(block) == 1 or cells[first][first] != 0:
        yield {name: cells[first][name] / cells[first][first] if name != first else sympy.S.One for name in block}
    if len(block) == 2:
        second = block[1]
        yield {first: sympy.S.One, second: cells[first][second] / (radius - cells[second][second])}


def obstacles(region: Region, named: Linearised) -> Iterator[Obstacle]:
    """Yield a term for each entry of f that is not shown to be at least 0 in the region."""
    glossary, attained = region.glossary, region.attained()
    numbers = {glossary.symbols[name]: value for name, value in region.given.items() if name != "t"}
    # As `below` goes through the positive numbers, a compartment goes from its disease-free value down to 0.
    inside = {x: top / (1 + sympy.Dummy(f"below_{x.name}", nonnegative=True)) for x, top in ceilings(region).items()}
    remainders = {}
    for flow, slopes in named.slopes.items():
        linear = sympy.Add(*(slope * glossary.symbols[name] for name, slope in slopes.items()))
        remainders[flow] = linear - with_sums_named(region.rates[flow], attained)

    # A population's bound is its size and something more.
    sizes = {b.limit: b.total + sympy.Dummy("slack", nonnegative=True) for b in region.bounds if b.limit.is_Symbol}

    def is_shown(term: Symbolic) -> bool:
        forms = (term.xreplace(values) for values in ({}, inside, sizes))
        return any(region.is_nonnegative(glossary.expanded(f).xreplace(numbers) if numbers else f) for f in forms)

    for name in named.infected:
        x = glossary.symbols[name]
        terms = {flow: region.changes[flow][x] * own for flow, own in remainders.items() if x in region.changes[flow]}
        doubtful = [flow for flow, term in terms.items() if not is_shown(term)]
        if doubtful and (len(terms) == 1 or not is_shown(sympy.Add(*terms.values()))):
            yield Obstacle(name, doubtful[0], glossary.tidy(terms[doubtful[0]]))


def ceilings(region: Region) -> dict[Symbolic, Symbolic]:
    """Return the uninfected compartments that in the long run are at most their disease-free values, with those."""
    assert region.free is not None
    free = {x: region.free[x.name] for x in region.state if region.free[x.name] != 0}
    found: dict[Symbolic, Symbolic] = {}
    for bound in region.bounds:
        occupied = [x for x in bound.members if x in free]
        is_tight = region.is_zero(bound.limit - sympy.Add(*(free[x] for x in occupied)))
        # A bound that the disease-free state attains limits any one compartment, given the others.
        for limited in (None, *bound.members) if is_tight else (None,):
            kept = [x for x in occupied if x != limited]
            rest = {limited: bound.limit - bound.total + limited} if limited is not None else {}
            if kept and ((is_tight and len(occupied) == 1) or _stay_below(region, kept, rest, is_tight and not rest)):
                found |= {x: free[x] for x in kept}
    return found


def _stay_below(region: Region, kept: list[Symbolic], rest: Mapping[Symbolic, Symbolic], is_whole: bool) -> bool:
    """Return whether the compartments `kept` are below the solution of linear, cooperative equations that tends to
    their disease-free values.

    `rest` has an upper bound for one further compartment. If `kept` `is_whole`, their sum is known to be at most its
    disease-free value, so the linear equations may conserve it.
    """
    assert region.free is not None
    matrix, free = [], {y: region.free[y.name] for y in region.state}
    for x in kept:
        is_lost = (name for name, own in region.changes.items() if own.get(x, 0) < 0)
        infections = [n for n in is_lost if region.rates[n].xreplace(region.without_infection) == 0]
        if not all(region.is_nonnegative(region.rates[name]) for name in infections):
            return False
        change = with_sums_named(region.rate_of_change([x], infections), region.attained())
        terms = linear_terms(change, region.state)
        if terms is None or not all(region.is_nonnegative(terms.get(y, sympy.S.Zero)) for y in rest):
            return False
        terms = linear_terms(change.xreplace(rest), region.state) or {}
        others = (y for y in terms if y not in (x, sympy.S.One))
        if not all(region.is_nonnegative(terms[y] if y in kept else -terms[y]) for y in others):
            return False
        if not region.glossary.reference.vanishes(
            sympy.Add(*(terms[y] * free.get(y, 1) for y in terms if y in kept or y == 1), evaluate=False)
        ):
            return False
        matrix.append([region.glossary.reference.value(terms.get(y, sympy.S.Zero)) for y in kept])
    neutral = np.linalg.eigvals(matrix).real >= -1e-13 * np.abs(matrix).max()
    return bool(
        neutral.sum() <= (is_whole and np.allclose(np.sum(matrix, axis=0), 0, atol=1e-13 * np.abs(matrix).max()))
    )


def has_linear_limit(region: Region) -> bool:
    """Return whether the model without infection is linear, once its populations have reached their sizes."""
    sizes = {total.xreplace(region.without_infection): limit for total, limit in region.attained(True).items()}
    sizes.pop(sympy.S.Zero, None)
    symbols, empty = region.glossary.symbols, {x.name: zero for x, zero in region.without_infection.items()}
    formula = symbols.at({**region.given, **empty}).formula
    rates = (with_sums_named(formula(flow.rate), sizes) for flow in symbols.system.flows)
    return all(linear_terms(rate, region.state) is not None for rate in rates)
