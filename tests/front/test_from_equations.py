"""`compartc new --equations`: specs from the ODEs that a paper prints."""

import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy

import compartc
from compartc._analysis.invasion.linearisation import linearise
from compartc._front.equations import conversion

PUBLISHED = sorted((Path(__file__).parent.parent / "published").glob("*.cmp"))


@pytest.fixture
def convert(cli, tmp_path):
    def run(equations):
        (tmp_path / "odes.txt").write_text(equations, encoding="utf-8")
        (tmp_path / "made.cmp").unlink(missing_ok=True)
        outcome = cli("new", tmp_path / "made", "--equations", tmp_path / "odes.txt")
        return (tmp_path / "made.cmp").read_text(encoding="utf-8") if outcome.code == 0 else None, outcome.err

    return run


def flows(spec):
    return sorted(line.removeprefix("flow ") for line in spec.splitlines() if line.startswith("flow "))


def plain(element):
    return element.replace("[", "_").replace(",", "_").replace("]", "")


def values(model):
    lines = [
        f"{name}(0) = {value!r}" for name, value in zip(model.compartments, model.initial_state().tolist(), strict=True)
    ]
    for name, value in model.parameters.items():
        for at in np.ndindex(np.shape(value)):
            element = f"{name}[{','.join(str(i + 1) for i in at)}]" if at else name
            lines.append(f"{element} = {float(np.asarray(value)[at])!r}")
    return "\n" + "\n".join(lines)


@pytest.mark.parametrize("form", ["printed", "multiplied out"])
@pytest.mark.parametrize("path", PUBLISHED, ids=lambda path: path.stem)
def test_published_models_come_back_with_their_right_hand_sides_and_r0(path, form, convert):
    original = compartc.load(path)
    equations = original.equations(expand=True)
    if form == "printed":
        text = str(equations)
    else:
        text = "\n".join(f"d{name}/dt = {sympy.expand(formula, deep=False)}" for name, formula in equations.items())
    spec, said = convert(text + values(original))
    assert spec, said
    made = compartc.loads(spec)
    assert made.compartments == tuple(map(plain, original.compartments))
    state = np.random.default_rng(1).uniform(1, 100, len(made.compartments))
    assert made.rhs()(0, state) == pytest.approx(original.rhs()(0, state), rel=1e-9, abs=1e-9)
    with warnings.catch_warnings(action="ignore"):
        assert linearise(made._system).radius == pytest.approx(linearise(original._system).radius, rel=1e-6)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        (
            "dS/dt = Lambda - beta*S*I - mu*S\ndI/dt = beta*S*I - (gamma + mu)*I\ndR/dt = gamma*I - mu*R",
            ["S -> I @ beta * S * I", "I -> R @ gamma * I", "-> S @ Lambda", "S, I, R -> @ mu per capita"],
        ),
        (
            "E' = -sigma*E\nI' = p*sigma*E\nA' = (1 - p)*sigma*E",
            ["E -> I @ p * sigma * E", "E -> A @ (1 - p) * sigma * E"],
        ),
        (
            "E' = -sigma*E\nI' = p*sigma*E\nA' = sigma*E - p*sigma*E",
            ["E -> I @ p * sigma * E", "E -> A @ (1 - p) * sigma * E"],
        ),
        ("I' = -k1*I\nR' = gamma*I\nwhere k1 = gamma + mu", ["I -> R @ gamma * I", "I -> @ mu * I"]),
        ("I' = -0.25*I\nR' = 0.2*I", ["I -> R @ 0.2 * I", "I -> @ 0.05 * I"]),
        ("I' = -I/D\nR' = (1 - f)*I/D", ["I -> R @ (1 - f) * I / D", "I -> @ f * I / D"]),
        (
            "S' = mu*(N - S) - foi*S\nV' = -e*foi*V\nI' = foi*(S + e*V)\nN = S + V + I, foi = b*I/N",
            ["S -> I @ foi * S", "V -> I @ foi * e * V", "-> S @ mu * N", "S -> @ mu * S"],
        ),
        (
            "S' = -b*S*I\nV' = -b*V*I\nI' = new\nnew = b*S*I + b*V*I",
            ["S -> I @ b * S * I", "V -> I @ b * V * I"],
        ),
        (
            "S' = mu*(S + I) - mu*S - b*S*I\nI' = b*S*I - mu*I",
            ["S -> I @ b * S * I", "-> S @ mu * (S + I)", "S, I -> @ mu per capita"],
        ),
        (
            "S' = -(b*c + c*q*(1 - b))*S*I\nE' = b*c*(1 - q)*S*I\nQ' = (1 - b)*c*q*S*I\nI' = b*c*q*S*I",
            ["S -> E @ b * c * (1 - q) * S * I", "S -> Q @ (1 - b) * c * q * S * I", "S -> I @ b * c * q * S * I"],
        ),
        (
            "C' = g*E\nE' = -g*E\nI' = g*E - r*I",
            ["E -> I @ g * E", "-> C @ g * E", "I -> @ r * I"],
        ),
        ("I' = -d*I\nV' = n*d*I\nn = 100", ["I -> @ d * I", "-> V @ n * d * I"]),
        (
            "dS(t)/dt = −β·S(t)·I(t)\n   + ω*I(t),\nd/dt I = β*S*I −\n   ω*I.",
            ["S -> I @ β * S * I", "I -> S @ ω * I"],
        ),
    ],
)
def test_terms_are_paired_as_a_modeller_would(equations, expected, convert):
    spec, said = convert(equations)
    assert spec, said
    assert flows(spec) == sorted(expected)


def test_values_initial_values_and_other_statements_are_kept(convert):
    spec, said = convert("""time day
        S' = -beta*S*I/N; I' = beta*S*I/N - gamma*I; R' = gamma*I
        N = S + I + R
        beta = 0.3, gamma = 1/10
        S(0) = N0 - 1, I(0) = 1
        param N0 = 1000 "People"
        output prevalence = I / N""")
    model = compartc.loads(spec)
    assert (said, model.r0().value, model.initial_state().tolist()) == ("", pytest.approx(3), [999, 1, 0])
    assert all(line in spec for line in ("time day", "infected I\n", '"People"', "output prevalence = I / N"))


@pytest.mark.parametrize(
    ("equations", "mark"),
    [
        ("S' = -b*S*I\nE' = b*S*I - s*E\nI' = p*s*E - g*I", "a share of what `E` loses"),
        ("S' = -b*S*I\nI' = b*S*I - g*I\nH' = g*I - h*H\nR' = g*I - w*R", "`R` gains this term too"),
        ("infected I\nS' = -b*S*I\nI' = c*S*I - g*I", "Look for a misprint"),
        ("S' = -b*S*W\nI' = b*S*W - g*I\nW' = a*I - d*W", "R0 counts it as a new infection"),
    ],
)
def test_what_the_equations_leave_open_is_marked(equations, mark, convert):
    spec, said = convert(equations)
    assert "[W130]" in said
    assert any(line.startswith("# Check: ") and mark in line for line in spec.splitlines())


@pytest.mark.parametrize(
    ("equations", "place", "message"),
    [
        ("dS/dt = -beta S * I", ":1:15: error[E107]", "dS/dt = -beta S * I"),
        ("dS/dt = -b*S\ndS/dt = 1", ":2:1: error[E202]", "already has an equation"),
        ("dS/dt = -b*(S\ndI/dt = b*S", ":1:12: error[E110]", "dS/dt = -b*(S"),
        ("dS/dt = -a*S\na = 2*b\nb = a", "error[E203]", "depends on itself"),
        (r"\frac{dS}{dt} = -b S", ":1:1: error[E130]", "LaTeX is not read"),
        ("dS/dt =", ":1:1: error[E130]", "no right side"),
        ("N = 1", ":1:1: error[E130]", "no differential equation"),
        ("dS[i]/dt = -sum(b[i] for i in g)", "error[E130]", "one equation for each group"),
        ("dS/dt = -b[1]*S + b_1", "error[E130]", "with and without square brackets"),
        ("dS/dt = -b*S(t - 1)", "error[E107]", "`S` is not a function"),
    ],
)
def test_a_mistake_is_placed_in_the_file_and_nothing_is_written(equations, place, message, convert, tmp_path):
    _, said = convert(equations)
    assert place in said
    assert message in said
    assert not (tmp_path / "made.cmp").exists()


def test_flows_that_do_not_add_up_are_never_written(convert, monkeypatch):
    infer = conversion.infer_flows
    monkeypatch.setattr(conversion, "infer_flows", lambda *given: infer(*given)[:-1])
    spec, said = convert("S' = -b*S\nI' = b*S - g*I")
    assert spec is None
    assert "[E131]" in said


def test_random_equations_keep_their_right_hand_sides(convert):
    rng = random.Random(3)
    factors = [
        "a",
        "b",
        "(1 - p)",
        "p",
        "(a + b)",
        "(a - b)",
        "k",
        "N",
        "(N - X)",
        "2",
        "0.5",
        "(X + p*Y)",
        "f",
        "exp(-X)",
    ]

    def term():
        return "*".join([*rng.sample(factors, rng.randint(0, 2)), rng.choice("XYZ")]) + rng.choice(["", "", "/N"])

    for _ in range(int(os.environ.get("COMPARTC_FUZZ", 25))):
        pool = [term() for _ in range(4)]
        pool += [f"{rng.choice(factors[:4])}*{own}" for own in pool]
        sides = {v: " ".join(rng.choice("+-") + " " + own for own in rng.sample(pool, 3)) for v in "XYZ"}
        text = "".join(f"{v}' = {side}\n" for v, side in sides.items())
        spec, said = convert(f"{text}N = X + Y + Z; k = a + b; f = a*X - b*Y; a = 0.3; b = 0.7; p = 0.2")
        assert spec, (text, said)
        at = {"X": 1.0, "Y": 2.0, "Z": 4.0, "N": 7.0, "a": 0.3, "b": 0.7, "p": 0.2, "k": 1.0, "f": -1.1, "exp": np.exp}
        found = compartc.loads(spec).equations()
        numbers = {name: value for name, value in at.items() if name != "exp"}
        assert [float(found[v].subs(numbers)) for v in "XYZ"] == pytest.approx([eval(s, at) for s in sides.values()])
