"""Every formula that an analysis shows equals the numeric result at other values, within its stated conditions.

A formula is checked against its number when it is derived, but only at the given values. A placeholder or a number
that depends on a parameter would pass that check, and fails this one.
"""

import contextlib
import math
import os
import random
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import sympy
from thresholds.formulas import elements
from thresholds.zoo import ZOO

import compartc
from compartc._front.loading import formula as parse
from compartc._model.evaluate import Evaluator
from compartc._model.values import parameter_values
from compartc._model.walk import names

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

EXAMPLES = int(os.environ.get("COMPARTC_FUZZ", 0))
PUBLISHED = {path.stem: path.read_text() for path in sorted((Path(__file__).parent.parent / "published").glob("*.cmp"))}
WRITTEN = PUBLISHED | {name: text for name, (text, _) in ZOO.items() if "init" in text}


def generated(seed):
    """One host with a random demography, incidence and treatment, and perhaps strata, stages, strains or vectors."""
    draw, lines = random.Random(seed), []

    def parameter(low=0.05, high=0.5, bounds=""):
        lines.append(f"param p{len(lines)} = {draw.uniform(low, high):.3g}{bounds}")
        return f"p{len(lines) - 1}"

    extra = draw.choice(["", "", "strata", "strain", "vector", "water"])
    a, every = ("[a]", "[a in g]") if extra == "strata" else ("", "")
    infected = ["I", *{"strain": ["J"], "vector": ["Z"], "water": ["W"]}.get(extra, [])]
    hosts = ["S", "V", "I", "R", *["J"] * (extra == "strain")]
    lines += [
        f"compartments {', '.join(host + a.replace('a', 'g') for host in hosts)}",
        f"infected {', '.join(infected)}",
    ]
    lines.append(f"let N{every} = {' + '.join(host + a for host in hosts)}")

    def flow(sides, rate):
        indexed = re.sub(r"\b[SVIRN]\b(?!\[)", rf"\g<0>{a}", f"{sides} @ {rate}")
        lines.append(f"flow {every + ': ' if every else ''}{indexed}")

    size, beta, mu = parameter(200, 900), parameter(0.3, 1), parameter(0.01, 0.05)
    births = draw.choice([
        None, None, f"{mu} * N", parameter(5, 20), f"{parameter(0.01, 0.05)} * N",
        f"{parameter(0.03, 0.2)} * N * max(0, 1 - N / {parameter(500, 900)})",
        f"{parameter(5, 9)} + {parameter(0.001, 0.02)} * N",
    ])  # fmt: skip
    if births:
        flow("-> S", births)
        flow(f"{', '.join(hosts)} ->", f"{mu} per capita")
    cases = "I"
    if extra == "strata":
        count = draw.choice([2, 2, 4, 7])
        table = np.random.default_rng(seed).uniform(0.1, 1, (count, count)).round(2).tolist()
        lines += [f"index g = 1..{count}", f"param B[g, g] = {table}"]
        lines.append(f"param C[a in g, b in g] = B[a, b]{draw.choice(['', '', f' * {beta}', f' + {beta}'])}")
        cases = "sum(C[a, b] * I[b] for b in g)"
    contact = draw.choice([
        "S / N", "S / N", f"S / {size}", f"min(S, {parameter(200, 900)}) / N", f"S / ({parameter(50, 200)} + N)",
        f"(if {parameter()} > 0.25 then 2 * S else S) / N",
    ])  # fmt: skip
    flow("S -> I", f"{beta} * {cases} * {contact}")
    share = parameter(0.1, 0.4, " in [0, 1]")
    if draw.random() < 0.4:
        flow("S -> V", f"{parameter() if draw.random() < 0.7 else parameter(0, 0)} * S")
        flow("V -> S", f"{parameter()} * V")
    if draw.random() < 0.3:
        flow("V -> I", f"{parameter()} * {cases} * V / N")
    if extra != "strata" and draw.random() < 0.25:
        lines.append(f"flow I -> R after {parameter(2, 8)} in {draw.randint(2, 3)} stages")
    else:
        flow("I -> R", f"{parameter()} * I")
        first, second, beds = parameter(), parameter(), parameter(*draw.choice([(5, 9), (5, 9), (0, 0)]))
        treatment = draw.choice([
            None, f"min({first} * I, {beds})", f"min({first} * I, {second} * I)", f"max({first} - {second}, 0) * I",
            f"{first} * I * min(1, {beds} / I)", f"if I > 0 and {first} > {second} then {first} * I else 0",
            f"abs({first} * I - {second} * I)",
        ])  # fmt: skip
        if treatment:
            flow("I -> R", treatment)
    if extra == "strain":
        flow("S -> J", f"{draw.choice([beta, parameter(0.3, 1)])} * S * J / N")
        flow("J -> R", f"{parameter()} * J")
    if extra == "water":
        lines.append("compartments W")
        for sides, rate in (("-> W", "I"), ("W ->", "W"), ("S -> I", "S * W / N"), ("-> W", "W / 4")):
            flow(sides, f"{parameter()} * {rate}")
    if extra == "vector":
        death, bite = parameter(), parameter()
        lines += ["compartments U, Z", f"init U = {parameter(1, 5)} * {size}"]
        flow("-> U", draw.choice([f"{death} * (U + Z)", parameter(50, 99), f"{parameter()} * U * (1 - U / 2000)"]))
        flow("U, Z ->", f"{death} per capita")
        flow("U -> Z", f"{bite} * U * I / N")
        flow("S -> I", f"{bite} * S * Z / N")
    starts = [(size, "0"), (f"{size} - 2", "0"), (f"(1 - {share}) * {size}", f"{share} * {size}"), ("498", "0")]
    susceptible, immune = draw.choice(starts)
    lines.append(f"init S{every} = {susceptible}, V{every} = {immune}, I{every} = 2")
    return "\n".join(lines)


def changed(model, draw):
    """The model with other values for the parameters that are not defined by others."""
    system, values = model._system, {}
    for parameter in (p for p in system.parameters if not names(p.value)):
        old = parameter_values(system)[parameter.name]
        new = old * np.exp(draw.uniform(-1, 1, old.shape)) if old.any() else old + 0.01 * (draw.random() < 0.3)
        if draw.random() < 0.7:
            values[parameter.name] = np.minimum(new, float(parameter.upper or np.inf) * 0.99)
    return model.with_values(values)


class LocalDynamics:
    """A model with other values, at which formulas are evaluated and compared with numbers."""

    def __init__(self, model, result, totals, counts):
        self.model, self.result, self.counts = model, result, counts
        values = elements(model) | result.disease_free
        self.values = {sympy.Symbol(name): sympy.Float(value) for name, value in values.items()}
        self.values |= {sympy.Symbol(name): total.xreplace(self.values) for name, total in totals.items()}

    def value(self, formula):
        number = complex(sympy.S(formula).xreplace(self.values))
        return number.real if abs(number.imag) < 1e-9 else math.nan

    def holds(self, conditions):
        for condition in conditions:
            if isinstance(condition, sympy.Eq):
                if self.value(condition.lhs) != pytest.approx(self.value(condition.rhs), rel=1e-10):
                    return False
            elif not condition.xreplace(self.values):
                return False
        return True

    def holds_as_noted(self, notes):
        """Whether the conditions hold, read from the note that shows them."""
        for note in (note for note in notes if note.startswith("The formulas hold where ")):
            text, system = note.removeprefix("The formulas hold where ")[:-1], self.model._system
            evaluator = Evaluator(system, parameter_values(system))
            for part in text.split(" and "):
                try:
                    if zeros := re.findall("`(.*?)`", part):
                        true = not any(self.value(sympy.Symbol(name)) for name in zeros)
                    else:
                        true = evaluator.number(parse(system, part.replace(" = ", " == ")))
                except compartc.CompartcError:
                    true = False  # It reads a compartment or a total, which the other checks cover.
                if not true:
                    return False
        return True

    def check(self, what, formula, number, tolerance=1e-7):
        if formula is not None:
            self.counts[what] += 1
            assert self.value(formula) == pytest.approx(number, rel=tolerance, abs=tolerance), (what, formula)


@contextlib.contextmanager
def numbers_only():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
        yield


def attempt(analysis, *arguments, **options):
    with contextlib.suppress(compartc.CompartcError):
        return analysis(*arguments, **options)


def check_reproduction(shown, point):
    if shown is None or not point.holds(shown.conditions):
        return
    result = point.result
    point.check("R0", shown.expression, result.value)
    point.check("growth rate", shown.growth_expression, result.growth_rate)
    for name, formula in shown.disease_free_expressions.items():
        point.check("state", formula, result.disease_free[name], 1e-6)
    for formulas, numbers in zip((shown.F, shown.V, shown.K), result.matrices(), strict=True):
        for formula, number in zip(() if formulas is None else formulas, numbers.ravel(), strict=False):
            point.check("matrices", formula, number)
    for name, number in (shown.disease_free | {"R0": shown.value} if shown.value is None else {}).items():
        # With values missing, a number may be shown only if it does not depend on them.
        formula = shown.disease_free_expressions.get(name)
        assert number is None or formula is not None, name


def check_threshold(shown, point, name):
    if shown is None or not point.holds(c for c in shown.conditions if not c.has(sympy.Symbol(shown.parameter))):
        return
    # Without values there are only candidates, which need not be thresholds.
    for formula in shown.expressions if shown.values else ():
        if (
            formula is not None
            and (critical := attempt(point.model.with_values, {shown.parameter: point.value(formula)}))
            and (result := attempt(critical.r0, name))
        ):
            point.counts["threshold"] += 1
            assert result.value == pytest.approx(1, rel=1e-7), formula


def check_model(text, seed, points):
    """Derive every formula, and try it at some other points. The result counts the comparisons of each kind."""
    draw, counts = np.random.default_rng(seed), Counter()
    full = shown_by = compartc.loads(text)
    scalars = [p.name for p in full._system.parameters if not p.indices and not names(p.value)]
    if not scalars:
        pytest.skip("the model has no scalar parameter to vary")
    if seed % 3 == 2:
        for missing in draw.choice(scalars, 2):
            text = re.sub(rf"(param .*?\b{missing}) = [^,\n]*?(?= in |,|$)", r"\1", text, count=1, flags=re.M)
        shown_by = attempt(compartc.loads, text) or full
    name = str(draw.choice(["R0", "R0_share", "R0_initial"], p=[0.8, 0.1, 0.1]))
    if (number := attempt(shown_by.r0, name, steps=True)) is None:
        return counts
    varied, lowered = (str(each) for each in draw.choice(scalars, 2))
    baseline = {lowered: elements(full)[lowered] * 0.6 or 0.005}
    kind = next(iter(number.type_numbers), None)
    type_number = kind and attempt(shown_by.r0, name, types=kind)
    threshold = attempt(shown_by.threshold, varied, of=name)
    ratio = attempt(shown_by.ratio, shown_by.with_values(baseline), of=name)
    sensitivity = attempt(shown_by.sensitivity, name)
    for _ in range(points):
        with numbers_only():
            if not (model := attempt(changed, full, draw)) or not (result := attempt(model.r0, name)):
                continue
            # A scaled formula is for the present tables and initial values.
            if any("present tables" in note for note in number.notes):
                tables = {p.name for p in full._system.parameters if p.indices and not names(p.value)}
                model = model.with_values({table: parameter_values(full._system)[table] for table in tables})
                zeros = re.findall("`(.*?)`", next(note for note in number.notes if "present tables" in note))
                if not (result := attempt((model := model.with_values(dict.fromkeys(zeros, 0))).r0, name)):
                    continue
            point = LocalDynamics(model, result, number.totals, counts)
            check_reproduction(number, point)
            check_threshold(threshold, point, name)
            if (
                type_number
                and point.holds(type_number.conditions)
                and math.isfinite(result.type_numbers.get(kind, math.inf))
            ):
                point.check("type number", type_number.expression, result.type_numbers[kind])
            if (
                ratio
                and point.holds(ratio.conditions)
                and (other := attempt(lambda m=model: m.ratio(m.with_values(baseline), of=name)))
            ):
                point.check("ratio", ratio.expression, other.value)
            if sensitivity and point.holds(number.conditions) and point.holds_as_noted(sensitivity.notes):
                found = attempt(model.sensitivity, name)
                for key, index in found.indices.items() if found else ():
                    point.check("index", sensitivity.expressions.get(key), index, 1e-5)
                    for key, index in found.total.items():
                        point.check("index", sensitivity.total_expressions.get(key), index, 1e-5)
    return counts


@pytest.fixture(autouse=True)
def coarse_search(monkeypatch):
    monkeypatch.setattr("compartc._analysis.thresholds.threshold._FINE_SEARCH", 0)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_more_generated_models(seed):
    check_model(generated(seed), seed, points=3)


@pytest.mark.parametrize("name", WRITTEN if EXAMPLES else ())
def test_more_written_models(name):
    check_model(WRITTEN[name], list(WRITTEN).index(name) + EXAMPLES, points=3)


def test_no_formula_assumes_the_branch_at_a_size_that_the_population_leaves():
    """Above K there are no births. At other death rates the population stops falling at K (1 - mu / b)."""
    text = (
        "compartments S, I\ninfected I\nparam b = 0.03, mu = 0.04, K = 600, beta = 0.4\nlet N = S + I\n"
        "flow -> S @ b * N * max(0, 1 - N / K)\nflow S, I -> @ mu per capita\nflow S -> I @ beta * S * I / N\n"
        "init S = 850, I = 1"
    )
    result = attempt(compartc.loads(text).r0)
    assert result.value == pytest.approx(10) and result.disease_free_expressions["S"] is None


CAPPED = """compartments S, I
infected I
param beta = 0.3, cap = 278, gamma = 0.06, idle
flow S -> I @ beta * I * min(S, cap) / (S + I)
flow I -> S @ gamma * I
init S = 498, I = 2
"""


def test_a_threshold_inside_a_minimum_states_when_it_exists():
    """R0 is at most beta / gamma, whatever the cap."""
    found = compartc.loads(CAPPED).threshold("cap")
    assert found.values == pytest.approx([100])
    assert [bool(found.conditions[0].subs({"beta": beta, "gamma": 0.06})) for beta in (0.07, 0.05)] == [True, False]


def test_an_unused_parameter_without_a_value_has_no_threshold():
    assert compartc.loads(CAPPED).threshold("idle").values == ()


def test_formulas_hold_at_other_values():
    texts = [*map(generated, range(6)), PUBLISHED["busenberg"], PUBLISHED["vdw_multistrain"], PUBLISHED["codeco"]]
    texts += map(generated, range(9, 12))
    counts = sum((check_model(text, seed, points=2) for seed, text in enumerate(texts)), Counter())
    assert counts.keys() == {"R0", "growth rate", "state", "matrices", "type number", "threshold", "ratio", "index"}
