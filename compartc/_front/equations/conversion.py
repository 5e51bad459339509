"""Writes the spec for a file of differential equations, and checks that it has the same right-hand side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from compartc._base.errors import Source, Span, SpecError, listing, warn
from compartc._front.equations.infected import guess_infected
from compartc._front.equations.reading import read_equations
from compartc._front.loading import parse_spec
from compartc._front.writing import Statement, Writer, as_name
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Ref
from compartc._model.flow_inference import InferredFlow, infer_flows
from compartc._model.notation import text
from compartc._model.polynomials import NormalForm, flat_product, fraction, signed_terms
from compartc._model.stoichiometry import net_changes
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import names, nodes, nodes_through_formulas

_UNPAIRED = "# These terms are not paired: they come from outside or leave, as births and deaths do."


def spec_from_equations(source: Source, folder: Path, target: Path) -> str:
    """Return the text of the spec that will be saved as `target`. Paths in `source` are relative to `folder`."""
    given = read_equations(source, folder)
    equations = right_hand_sides(given)
    flows = infer_flows(equations, _definitions(given), lambda share: _may_be_share(given, share))
    infected = given.infected or tuple(guess_infected(given, flows))
    flows = [flow._replace(ambiguity=flow.ambiguity or _doubt(given, infected, flow)) for flow in flows]
    system = replace(_with_share_ranges(given, flows), name=as_name(target.stem), flows=(), infected=infected)
    sections = Writer(system, target.parent).sections(flows=[*_flow_lines(flows)])
    spec = "\n\n".join("\n".join(map(str, section)) for section in sections) + "\n"
    if infected and not given.infected:
        spec = spec.replace("\ninfected ", "\n# Check this list, which was inferred from the flows.\ninfected ", 1)
    _verify(equations, given, parse_spec(spec, str(target), target.parent), Span(source, 1))
    if doubtful := [flow for flow in flows if flow.ambiguity]:
        marked = listing(f"{flow.source or ''} -> {flow.target or ''}".strip() for flow in doubtful)
        hint = f"the ODEs are right either way, but R0 may not be; read the comments in `{target}`"
        warn("W130", f"the equations do not settle these flows: {marked}", hint=hint)
    return spec


def right_hand_sides(system: System) -> dict[str, Expr]:
    """Return the rate of change of each compartment of a model without strata."""
    terms: dict[str, list[Expr]] = {name: [] for name in system.slots}
    for flow in system.flows:
        for compartment, change in net_changes(flow).items():
            terms[compartment.name].append(flow.rate if change == 1 else ex.Product((ex.number(change), flow.rate)))
    return {name: ex.add(*own) for name, own in terms.items()}


def _definitions(system: System) -> dict[str, Expr]:
    """Return the `let`s, and the parameters that are formulas of others, such as `k1 = gamma + mu`."""
    derived = {p.name: p.value for p in system.parameters if p.value is not None and names(p.value)}
    return derived | {let.name: let.value for let in system.lets}


def _may_be_share(system: System, share: Expr) -> bool:
    """Whether a constant lies between 0 and 1, or has no value to show that it does not."""
    values = parameter_values(system)
    return not names(share) <= values.keys() or 0 <= Evaluator(system, values).number(share) <= 1


def _with_share_ranges(system: System, flows: Sequence[InferredFlow]) -> System:
    """Give the range [0, 1] to each `p` of a `1 - p`, and to each assumed share, so that no rate turns negative."""
    shares = {share for flow in flows for share in flow.assumed_shares}
    for flow in flows:
        for factor in fraction(flat_product([flow.rate]))[0]:
            first, *others = signed_terms(factor)
            shares |= {term for sign, term in others if sign < 0 and first == (1, ex.ONE)}
    parameters = (
        replace(p, upper=Fraction(1))
        if Ref(p.name) in shares and p.upper is None and p.lower == 0 and _may_be_share(system, Ref(p.name))
        else p
        for p in system.parameters
    )
    return replace(system, parameters=tuple(parameters))


def _doubt(system: System, infected: Sequence[str], flow: InferredFlow) -> str | None:
    """Say why an unpaired term does not look like an ordinary birth or death, if it does not."""
    read = {node.name for node in nodes_through_formulas(system, flow.rate) if isinstance(node, Ref)}
    if flow.source is None and flow.target in infected and read & {*infected}:
        return "No compartment loses this term, so R0 counts it as a new infection."
    if flow.target is None and flow.source not in read:
        return f"No compartment gains this term, and it goes on when `{flow.source}` is empty."
    driving = {factor.name for factor in fraction(flow.rate)[0] if isinstance(factor, Ref)}
    if flow.target is None and driving & {*infected} - {flow.source}:
        return "No compartment gains this term, though it looks like an infection. Look for a misprint."
    return None


def _flow_lines(flows: Sequence[InferredFlow]) -> Iterator[Statement]:
    """Write the transfers, and then the other flows. Exits at one rate per capita share a line."""

    def lines(flow: InferredFlow) -> Iterator[Statement]:
        if flow.ambiguity:
            yield Statement(f"# Check: {flow.ambiguity}")
        yield Statement(" ".join(filter(None, ["flow", flow.source, "->", flow.target, "@", text(flow.rate)])))

    exits: dict[Expr, list[InferredFlow]] = defaultdict(list)
    for flow in flows:
        if flow.source and flow.target:
            yield from lines(flow)
    if unpaired := [flow for flow in flows if not (flow.source and flow.target)]:
        yield Statement(_UNPAIRED)
    for flow in unpaired:
        if (rate := _per_capita(flow)) and all(other.source != flow.source for other in exits[rate]):
            exits[rate].append(flow)
        else:
            yield from lines(flow)
    for rate, alike in exits.items():
        sources = ", ".join(flow.source or "" for flow in alike)
        yield from lines(alike[0]) if len(alike) == 1 else [Statement(f"flow {sources} -> @ {text(rate)} per capita")]


def _per_capita(flow: InferredFlow) -> Expr | None:
    factors, divisors = fraction(flow.rate)
    if flow.source is None or flow.ambiguity or factors.count(Ref(flow.source)) != 1:
        return None
    return flat_product([factor for factor in factors if factor != Ref(flow.source)], divisors)


def _verify(equations: Mapping[str, Expr], given: System, written: System, span: Span) -> None:
    """Compare the right-hand sides of the spec, as it reads back, with `equations`, at random values."""
    random, found = np.random.default_rng(0), right_hand_sides(written)
    derived = _definitions(given)
    values = {name: random.uniform(0.05, 0.95, 16) for name in given.family if name not in derived}
    for parameter in given.parameters:
        if parameter.name in derived:
            values[parameter.name] = Evaluator(given, values).at(derived[parameter.name])[..., 0]
    before, after, normal = Evaluator(given, values, 0.5), Evaluator(written, values, 0.5), NormalForm(derived)
    for name, formula in equations.items():
        size = sum(np.abs(before.at(part)) for part in nodes(formula))
        with np.errstate(invalid="ignore"):
            agrees = np.abs(before.at(formula) - after.at(found[name])) <= 1e-10 * size
        # A formula that is not defined at these values, such as data for other times, is compared as algebra.
        if not agrees.all() and normal(formula) != normal(found[name]):
            message = f"the flows that were found do not add up to the equation of `{name}`, so nothing was written"
            raise SpecError._of("E131", message, span, "write this model's flows by hand")
