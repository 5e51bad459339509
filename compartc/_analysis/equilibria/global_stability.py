"""What holds for every solution: the invariant region, and the global stability of the disease-free state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from compartc._algebra.lyapunov import Obstacle, ceilings, has_linear_limit, lyapunov_function, obstacles
from compartc._algebra.region import Region
from compartc._algebra.short.glossary import with_sums_named
from compartc._algebra.symbols import Symbolic
from compartc._analysis.equilibria.short import StateShortener
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.formatting import Notation, compartment_parts, public
from compartc._analysis.invasion.derivation import Derivation
from compartc._analysis.short import Named, ShortForm, definition_blocks, short_formulas
from compartc._base.errors import listing
from compartc._document.blocks import Block, Equation, Heading, Paragraph, named
from compartc._document.cells import digits
from compartc._dynamics.stability import is_stable_without
from compartc._model.system import System


@dataclass(frozen=True)
class InvariantRegion:
    """The states that solutions stay in, or approach.

    `non_negative` is true if that was shown of every compartment. `bounds` are inequalities for the populations,
    or equations for those that are conserved. `notes` names what was not shown.
    """

    non_negative: bool
    bounds: tuple[Symbolic, ...]
    notes: tuple[str, ...]
    # The two sides of each bound in short form, its value, and what is known about it.
    _rows: tuple[tuple[Symbolic, float | None, str], ...] = field(default=(), repr=False)
    _names: Mapping[str, Named] = field(default_factory=dict, repr=False)

    def _to_dict(self, system: System) -> dict[str, Any]:
        bounds = Notation(system).texts(self.bounds)
        return {"non_negative": self.non_negative, "bounds": bounds, "notes": list(self.notes)}

    def _blocks(self, system: System, defined: dict[str, Named]) -> Iterator[Block]:
        yield Heading("Invariant region")
        if self.non_negative:
            yield Paragraph("Every compartment stays non-negative, since nothing leaves one that is empty.")
        if self._rows:
            yield Paragraph("These hold for ever if they hold at the start:")
        for relation, value, remark in self._rows:
            sides = relation.args if isinstance(relation, sympy.Eq) else [relation]
            number = "" if value is None or relation.rhs.is_Number else f"that is {digits(value)}"
            yield Equation(list(map(Notation(system).cell, sides)), "; ".join(filter(None, (number, remark))))
        yield from definition_blocks(self._names, system, defined)
        yield from map(Paragraph, self.notes)


@dataclass(frozen=True)
class GlobalStability:
    """Whether every solution tends to the disease-free state.

    `proved` is about the parameters' present values, and `for_all_values` says that the proof holds whenever R0 < 1.
    `lyapunov` is the function Q, and `short` its short form. `obstacle` is a term whose sign could not be shown, and
    `within` has the relations, which every solution approaches, under which the other signs were shown.
    `reason` states the outcome in a sentence.
    """

    proved: bool
    reason: str
    for_all_values: bool = False
    lyapunov: Symbolic | None = None
    obstacle: Symbolic | None = None
    short: ShortForm | None = None
    within: tuple[Symbolic, ...] = ()
    _short_within: tuple[Symbolic, ...] = field(default=(), repr=False)
    _short_obstacle: Symbolic | None = field(default=None, repr=False)

    def _to_dict(self, system: System) -> dict[str, Any]:
        text = Notation(system).text
        return {
            "proved": self.proved,
            "for_all_values": self.for_all_values,
            "lyapunov": text(self.lyapunov),
            "short": self.short and self.short._to_dict(system),
            "within": list(map(text, self.within)),
            "obstacle": text(self.obstacle),
            "reason": self.reason,
        }

    def _blocks(self, system: System, defined: dict[str, Named]) -> Iterator[Block]:
        notation = Notation(system)
        yield Heading("Global stability of the disease-free state")
        if self.short:
            name = notation.fresh("Q").name if "Q" not in system.family else notation.fresh("L").name
            yield Paragraph(
                f"The infected compartments x change by (F - V) x - f. The function `{name}` weights them by a left "
                "eigenvector u of F V^-1, and so changes by (R0 - 1) u V x - u f. It is a Lyapunov function if f >= 0."
            )
            yield Equation([named(name), notation.cell(self.short.expression)])
        yield Paragraph(self.reason)
        if self._short_within:
            yield Paragraph("The sign of f is shown where these hold, as they do in the limit of every solution:")
            yield from (Equation([notation.cell(relation)]) for relation in self._short_within)
        if self._short_obstacle is not None:
            yield Equation([notation.cell(self._short_obstacle)])
        yield from definition_blocks(self.short._names, system, defined) if self.short else ()


class GlobalAnalysis:
    """Derives both results for the problem `symbolic`, whose R0 has this `derivation`."""

    def __init__(
        self, system: System, symbolic: SymbolicProblem, shortener: StateShortener, derivation: Derivation | None
    ) -> None:
        self._system, self._symbolic, self._derivation = system, symbolic, derivation
        self._shortener, self._words = shortener, shortener.words
        self._glossary, self._named = shortener.words.glossary, shortener.words.linearised
        self._region = self._make_region(dict(self._named.fixed if self._named else symbolic.time))

    def _make_region(self, given: dict[str, Symbolic]) -> Region:
        problem, system = self._symbolic.problem, self._symbolic.system
        counters = {name for name in problem.names if name.partition("[")[0] in problem.counters}
        groups = [[part for part in group if not counters.issuperset(part)] for group in self._shortener.groups]
        given = {name: value for name, value in given.items() if name not in {let.name for let in system.lets}}
        infected = [name for name, own in zip(problem.names, problem.infected, strict=True) if own]
        free = self._named.state if self._named else None
        return Region(self._glossary, given, list(filter(None, groups)), infected, free)

    def region(self) -> InvariantRegion:
        region, glossary, symbols = self._region, self._glossary, self._glossary.symbols
        leaks = dict(region.leaks())
        notes = [
            f"`{name}` is not shown to stay non-negative: look at `{flow}` when it is 0."
            for name, flow in leaks.items()
        ]
        if leaks:
            return InvariantRegion(
                False, (), (*notes[:3], "The bounds on populations rest on that, so there are none.")
            )
        if region.unbounded:
            notes.append(f"No bound was found for {listing(self._spec_names(region.unbounded))}.")
        staged = {
            sympy.Add(*(symbols[n] for n in own)): sympy.Symbol(name)
            for name, own in compartment_parts(self._system).items()
            if len(own) > 1
        }
        found = short_formulas(
            glossary, [self._inlined(bound.limit) for bound in region.bounds], self._shortener.unknown
        )
        bounds, rows = [], []
        for bound, limit, value in zip(region.bounds, found.formulas, found.values, strict=True):
            is_conserved, total = bound.is_initial and bound.is_attained, public(with_sums_named(bound.total, staged))
            relation = sympy.Eq if is_conserved else sympy.Le
            bounds.append(relation(total, public(glossary.tidy(glossary.written_out(bound.limit))), evaluate=False))
            remark = (
                "conserved"
                if is_conserved
                else "the sum tends to it"
                if bound.is_attained
                else "the sum never rises" * bound.is_initial
            )
            rows.append((relation(total, limit, evaluate=False), None if self._shortener.unknown else value, remark))
        return InvariantRegion(True, tuple(bounds), tuple(notes), tuple(rows), found.names)

    def _inlined(self, limit: Symbolic) -> Symbolic:
        """Return a bound in parameters, as in Lambda / mu, unless that is long."""
        whole = self._glossary.reference.forms.tidy(self._glossary.expanded(limit))
        return whole if sympy.count_ops(whole) <= 6 else limit

    def _spec_names(self, compartments: Sequence[Symbolic]) -> list[str]:
        own = {x.name for x in compartments}
        return [name for name, parts in compartment_parts(self._system).items() if own.intersection(parts)]

    def stability(self, region: InvariantRegion, has_endemic: bool) -> GlobalStability:
        """Attempt the proof. `has_endemic` says that there is an endemic equilibrium at the present values."""
        derivation, named, glossary = self._derivation, self._named, self._glossary
        if not derivation or not named or not derivation.numbers.is_regular:
            return GlobalStability(False, "It is not proved, since F and V have no formulas at an equilibrium here.")
        if set(derivation.numbers.target.absent) != set(derivation.numbers.target.compartments):
            return GlobalStability(False, "It is not proved, since `R0` is defined by only some infected compartments.")
        r0 = None if derivation.open else derivation.numbers.radius
        proof, obstacle = self._region, next(obstacles(self._region, named), None)
        is_general = obstacle is None
        if obstacle and r0 is not None and r0 < 1 and not has_endemic:
            numeric = self._make_region(self._symbolic.parameters | self._symbolic.time)
            proof, obstacle = (proof, obstacle) if next(obstacles(numeric, named), None) else (numeric, None)
        gap = self._gap(proof, region)
        proved = not obstacle and not gap and r0 is not None and r0 < 1 and not has_endemic
        function = lyapunov_function(named, self._words.parts, glossary)
        within = [] if obstacle else self._limits(proof)
        found = short_formulas(glossary, [function, obstacle and obstacle.term, *within], self._shortener.unknown)
        return GlobalStability(
            proved,
            _reason(r0, obstacle, gap, is_general, has_endemic),
            is_general and not gap,
            public(glossary.written_out(function)),
            obstacle and public(glossary.written_out(obstacle.term)),
            ShortForm(found.formulas[0], _names=found.names),
            tuple(own.func(public(own.lhs), public(glossary.written_out(own.rhs)), evaluate=False) for own in within),
            tuple(found.formulas[2:]),
            found.formulas[1],
        )

    @staticmethod
    def _limits(proof: Region) -> list[Symbolic]:
        """Return what the proof may assume beyond the region's bounds."""
        sums = [sympy.Eq(b.total, b.limit, evaluate=False) for b in proof.bounds if b.is_attained and not b.is_initial]
        stated = {bound.limit for bound in proof.bounds}
        return sums + [sympy.Le(x, top, evaluate=False) for x, top in ceilings(proof).items() if top not in stated]

    def _gap(self, proof: Region, region: InvariantRegion) -> str | None:
        """Say what the proof lacks besides the sign of f, as a clause."""
        problem, numbers = self._symbolic.problem, self._derivation and self._derivation.numbers
        assert numbers
        if not region.non_negative or proof.unbounded:
            return "the solutions are not shown to be non-negative and bounded"
        if not has_linear_limit(proof):
            return "the model without infection is not shown to return to its equilibrium from everywhere"
        if not is_stable_without(problem, numbers.state, problem.infected):
            return "an outbreak leaves the population in another disease-free state"
        return None


def _reason(r0: float | None, obstacle: Obstacle | None, gap: str | None, is_general: bool, has_endemic: bool) -> str:
    """State what was shown."""
    fact = ""
    if r0 is not None and r0 > 1:
        fact = f"Here R0 is {digits(r0)}, so the state is unstable. "
    elif r0 is not None and has_endemic:
        fact = f"The state is not globally stable: R0 is {digits(r0)}, and yet there is an endemic equilibrium. "
    if obstacle:
        return (
            f"{fact}There is no proof for R0 < 1, since the entry of f for `{obstacle.compartment}` is not shown to be "
            f"at least 0. The term in the way comes from `{obstacle.flow}`:"
        )
    if gap:
        shown = "Infection dies out from every state in the region when R0 < 1" if "bounded" not in gap else "f >= 0"
        return f"{fact}{shown}, but there is no proof of global stability, since {gap}."
    if r0 is not None and r0 < 1 and not has_endemic:
        scope = "as it is whenever R0 < 1" if is_general else "at these values"
        return f"Proved: f >= 0, so the state is globally asymptotically stable, {scope}."
    return f"{fact}Whenever R0 < 1 it attracts every solution, since f >= 0."
