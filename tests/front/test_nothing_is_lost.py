"""A spec is either refused with a coded error, or keeps every statement and every entry."""

import os
import random
import re
from collections import Counter
from pathlib import Path

import pytest

import compartc
from compartc._base.errors import Source
from compartc._front.checking import checker, declarations, events, flows
from compartc._front.checking.symbol_table import CascadingError

EXAMPLES = int(os.environ.get("COMPARTC_FUZZ", "0")) or 150

SCALAR = """\
model plain
time day from 2024-01-01
compartments S, E, I, R, V
infected E, I
param beta = 0.3, gamma = 0.1, mu = 0.001, wait = 4, N0 = 1000, cover = 0.2 in [0, 1]
let N = S + E + I + R + V, force = beta * I / N
let late = E_2
flow infection: S -> E @ force * S
flow onset: E -> I after wait in 2 stages
flow recovery: I -> R @ gamma per capita
flow death: S, I, R -> @ mu per capita
flow -> S @ rate(death)
output cases = incidence(onset), total = cumulative(infection, death.I)
output pressure = rate(infection) + late
event campaign at wait, 30: move cover * S from S to V, beta = beta / 2
event lockdown when rate(onset) > gamma: beta = mu, R = R + 1
event every wait from gamma until N0: I = I + 1
init S = N0 - 1, I = 1, E_2 = cover
disease_free S = N0, V = 0
reproduction Q of E, I by infection, onset
scenario masks: beta = beta / 2, I = wait
scenario none: cover = 0
"""
STRATIFIED = """\
model strata
index age = child, adult
index patch = 1..2
compartments S[age], I[age], R[age], W[patch]
infected I
infected W
param beta = 0.3, gamma[age] = [0.1, 0.2], C[age, age] = [[2, 1], [1, 2]]
param pop[age] = 500, when_due[patch] = [5, 9]
let N[a in age] = S[a] + I[a] + R[a], load = sum(W)
flow infection[a in age]: S[a] -> I[a] @ beta * S[a] * sum(C[a, b] * I[b] / N[b] for b in age) + load * S[a]
flow recovery[age]: I[age] -> R[age] @ gamma[age] * I[age]
flow ageing[a in age if a != adult]: S[a], R[a] -> S[a + 1] @ beta per capita
flow shedding[p in patch]: I[child] -> I[child] + W[p] @ rate(recovery[adult])
flow decay[p in patch]: W[p] -> @ W[p]
output cases[a in age] = incidence(infection[a]), older = rate(ageing)
event clean[p in patch] at when_due[p]: W[p] = 0
event dose[a in age] when I[a] > pop[a]: move 1 from S[a] to R[a], gamma[a] = beta
event cull every 7: I[a in age] = I[a] / 2, W[1] = 0
init S[a in age] = pop[a], I[adult] = 1
init S[child] = 400
disease_free S[a in age] = pop[a]
reproduction Q of I, W by infection, shedding
scenario fast: gamma[child] = beta, I[child] = 2
"""
NAME = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*")


def items(text):
    """Split at the commas outside brackets."""
    while (shorter := re.sub(r"\([^][()]*\)|\[[^][()]*\]", "", text)) != text:
        text = shorter
    return [item.strip() for item in text.split(",")]


def written(spec):
    """Count what a spec of one-line statements holds, without the parser or the checker."""
    counts, infected = Counter(), set()
    for line in spec.splitlines():
        keyword, _, rest = line.strip().partition(" ")
        if keyword in ("compartments", "param", "let", "output", "init", "disease_free"):
            counts[keyword] += len(items(rest))
        elif keyword == "flow":
            counts[keyword] += len(items(rest.partition("->")[0]))
        elif keyword in ("event", "scenario"):
            counts[keyword] += 1
            counts[f"{keyword} entries"] += len(items(rest.partition(":")[2]))
        elif keyword == "reproduction":
            compartments, counted = re.split(r" of | by ", rest)[1:]
            counts["reproduction compartments"] += len(set(items(compartments)))
            counts["reproduction flows"] += len({name.partition(".")[0] for name in items(counted)})
        elif keyword == "infected":
            infected.update(items(rest))
        elif keyword in ("index", "time"):
            counts[keyword] += 1
    return +counts + Counter(infected=len(infected))


def kept(system):
    # An event whose members have times of their own becomes several events, all from one line.
    by_line = {event.span.line: event for event in system.events}
    counts = {
        "time": system.time_unit is not None,
        "index": len(system.indices),
        "compartments": len(system.compartments),
        "infected": len(system.infected),
        "param": len(system.parameters),
        "let": sum(let.name.isidentifier() for let in system.lets),
        "output": len(system.outputs),
        "flow": len(system.flows),
        "init": len(system.initial),
        "disease_free": len(system.disease_free),
        "event": len(by_line),
        "event entries": sum(len(event.actions) for event in by_line.values()),
        "scenario": len(system.scenarios),
        "scenario entries": sum(len(scenario.assignments) for scenario in system.scenarios),
        "reproduction compartments": sum(len(number.compartments) for number in system.reproductions),
        "reproduction flows": sum(len({f.partition(".")[0] for f in n.flows}) for n in system.reproductions),
    }
    return +Counter(counts)


def with_one_mistake(spec, draws):
    found = list(NAME.finditer(spec))
    old = draws.choice([name for name in found if name.start() and spec[name.start() - 1] != "\n"])
    word, at = old[0], draws.randrange(len(old[0]))
    swaps = draws.choices(sorted({name[0] for name in found}), k=6)
    new = draws.choice([*swaps, "", word[:at] + word[at + 1 :], word[:at] + "x" + word[at:], word.swapcase()])
    return spec[: old.start()] + new + spec[old.end() :]


@pytest.mark.parametrize("spec", [SCALAR, STRATIFIED], ids=["scalar", "stratified"])
def test_one_wrong_name_is_refused_or_loses_nothing(spec):
    assert kept(checker.check(Source("", spec), Path())) == written(spec)
    draws, accepted = random.Random(10), 0
    for _ in range(EXAMPLES):
        text = with_one_mistake(spec, draws)
        system, diagnostics = checker.check_partial(Source("", text), Path())
        if errors := [found for found in diagnostics if found.severity == "error"]:
            assert all(error.line and "a bug" not in (error.hint or "") for error in errors), text
        else:
            accepted += 1
            assert kept(system) == written(text), text
            assert compartc.loads(compartc.loads(text).to_cmp()).to_cmp() == compartc.loads(text).to_cmp(), text
    assert accepted > EXAMPLES // 40


SIR = """\
index age = child, adult
compartments S, I, R, X[age]
param beta = 0.3
flow infection: S -> I @ beta * S * I
flow recovery: I -> R @ 0.1 * I
event lockdown at 3: X[age] = 1
scenario masks: beta = 0.1
reproduction Q of I by infection
"""


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("flow waning: R -> S @ waning * R", "`waning` is the name of this flow"),
        ("flow waning: R -> S @ recovery * R", "`rate(recovery)`"),
        ("event stop when infection > 20: beta = 0", "`rate(infection)`"),
        ("event stop at 1: beta = 0, S = infection", "`rate(infection)`"),
        ("output cases = 0.5 * infection", "`incidence(infection)`"),
        ("let x = lockdown", "is an event"),
        ("let x = masks", "is a scenario"),
        ("output x = Q", "is a reproduction number"),
        ("param x = age", "is an index"),
        ("flow X[age] -> @ X[age]", "is an index"),
        ("init S = recovery", "is a flow"),
        ("init recovery = 1", ""),
        ("scenario other: beta = 1, infection = 2", "is a flow"),
        ("disease_free S = age", "is an index"),
        ("infected I, infection", ""),
        ("reproduction P of I by infection, age", ""),
        ("compartments Y[Y]", "declare it"),
    ],
)
def test_a_name_of_another_kind_is_an_error(line, hint):
    with pytest.raises(compartc.SpecError) as raised:
        compartc.loads(SIR + line)
    error = next(found for found in raised.value.diagnostics if found.severity == "error")
    assert (error.code, error.line) == ("E201", 9)
    assert hint in error.hint


@pytest.mark.parametrize(
    ("module", "function", "lines"),
    [
        (flows, "flows", {8, 9, 10, 11, 12}),
        (events, "events", {15, 16, 17}),
        (declarations, "assignment", {18, 19, 21, 22}),
        (flows, "listed_flows", {20}),
        (declarations, "definition", {6, 7, 13, 14}),
    ],
)
def test_the_invariant_catches_a_checker_that_skips_in_silence(monkeypatch, module, function, lines):
    def skip(*_):
        raise CascadingError

    monkeypatch.setattr(module, function, skip)
    _, diagnostics = checker.check_partial(Source("", SCALAR), Path())
    assert {found.line for found in diagnostics if found.code == "E219"} >= lines


def test_a_failed_declaration_is_reported_once():
    spec = "index g = 2..1\ncompartments S, X[g]\nflow f[g]: X[g] -> S @ 1\noutput y = rate(f) + sum(X)"
    assert [found.code for found in checker.check_partial(Source("", spec), Path()).diagnostics] == ["E213"]


def test_events_without_names_do_not_take_a_declared_one():
    model = compartc.loads(SIR + "event at 1: S = 1\nevent event_2 at 2: S = 2")
    assert len(model.equations().to_dict()["events"]) == 3
    assert compartc.loads(model.to_cmp()) == model


def test_the_partial_model_holds_every_statement_without_an_error():
    spec = SIR + "let bad = nothing\nlet good = 2 * bad + rate(broken)\nflow broken: S -> @ (\nflow also: S -> @ no"
    system, diagnostics = checker.check_partial(Source("", spec + "\noutput y = 2 * bad + rate(also)"), Path())
    assert [found.line for found in diagnostics if found.severity == "error"] == [9, 11, 12]
    assert list(system.flow) == ["infection", "recovery"]
    assert [output.name for output in system.outputs] == ["y"]
    assert system.family["bad"].value is None
