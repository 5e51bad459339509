"""Every code that the compiler can give is explained, and is really given.

A code needs a spec in tests/bad, which test_bad_specs.py runs. Where no spec can cause it, because the cause lies
in the machine or in a Python call, it needs a function here instead.
"""

import re
import sys
import threading
import warnings
from pathlib import Path

import pytest
from bad_specs import BAD
from clusters import local_client
from fitting_models import decay

import compartc
from compartc._model.evaluate import Evaluator
from compartc._simulation import cluster

ROOT = Path(__file__).parent.parent
SOURCE = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "compartc").rglob("*.py"))
USED = sorted(set(re.findall(r'"([EW]\d{3})"', SOURCE)))
DECAY = "compartments A\nflow decay: A -> @ A\ninit A = 1\n"
CAUSES = {}


def causes(code):
    """Register a function that raises or warns with the code. It takes `monkeypatch`."""
    return lambda function: CAUSES.setdefault(code, function)


@causes("E131")
def flows_that_do_not_give_the_equations(patch):
    from compartc._base.errors import Source
    from compartc._front.equations import conversion

    infer = conversion.infer_flows
    patch.setattr(conversion, "infer_flows", lambda *given: infer(*given)[1:])
    conversion.spec_from_equations(Source("", "dS/dt = -k * S\ndI/dt = k * S - I\nk = 1"), Path(), Path("out.cmp"))


@causes("E221")
def a_count_of_flows_at_one_state(patch):
    system = compartc.loads(DECAY + "output gone = cumulative(decay)")._system
    Evaluator(system, {}).number(system.outputs[0].value)


@causes("E230")
def a_huge_spec(patch):
    compartc.loads("#" * 5_000_001)


@causes("E234")
def a_lack_of_memory(patch):
    from compartc._cli import output

    def raising(diagnostics):
        raise compartc.CompartcError(*diagnostics)

    patch.setattr(output, "show", raising)
    output.reporting(lambda: len(bytes(2**62)))


@causes("E450")
def a_budget_that_is_no_number(patch):
    patch.setenv("COMPARTC_ALGEBRA_SECONDS", "long")
    compartc.load("sir").r0()


@causes("E507")
def a_state_of_the_wrong_length(patch):
    compartc.loads(DECAY).rhs()(0, [1, 2])


@causes("E803")
def a_missing_extra(patch):
    patch.setitem(sys.modules, "pandas", None)
    compartc.loads(DECAY).simulate(until=1).to_pandas()


@causes("W701")
def a_bug_in_a_section_of_the_report(patch):
    patch.setattr("compartc._report.analyses.equilibria", lambda *_: 1 / 0)
    compartc.loads("compartments A\nparam k\nflow A -> @ k * A").report()


@causes("W802")
def a_state_without_its_stages(patch):
    model = compartc.loads("compartments A\nflow A -> after 2 in 2 stages\nflow -> A @ 1")
    model.with_init(model.equilibria()[-1].values)


COUNTS = {"t": [1, 2, 3, 4, 5, 6], "y": [74, 55, 41, 30, 22, 17]}


@causes("E905")
def a_sampler_that_fails(patch):
    from compartc._fitting.nuts import _sampler_errors

    with _sampler_errors():
        raise RuntimeError("all initial points failed")


@causes("W903")
def a_search_that_is_cut_short(patch):
    patch.setattr("compartc._fitting.objective._ROUNDS", 0)
    decay("poisson(X)").with_values(r=0.001).fit(COUNTS, estimate="r", starts=1)


@causes("W904")
def an_estimate_on_its_bound(patch):
    decay("poisson(c * X)", "param c = 0.4 in [0, 0.5]").fit(COUNTS, estimate="c", starts=1)


@causes("W905")
def two_equal_maxima(patch):
    decay("poisson((c - 2)^2 * X)", "param c = 1.9").fit(COUNTS, estimate="c")


@causes("W906")
def a_product_of_two_estimates(patch):
    decay("poisson(a * b * X)", "param a = 1, b = 2").fit(COUNTS, estimate="a,b", starts=1)


@causes("W909")
def a_model_that_misses_the_data(patch):
    decay("poisson(c)", "param c = 1").fit(COUNTS | {"y": [0, 90, 0, 90, 0, 90]}, estimate="c", starts=1)


@causes("W910")
def a_fit_used_without_its_setting(patch):
    model = decay("poisson(c * X)", "param c = 1")
    model.simulate(fit=model.with_values(c=1.1).fit(COUNTS, estimate="r", starts=1))


def simulate_on_a_cluster(workers):
    with local_client(workers) as client:
        compartc.loads(DECAY).simulate("ssa", until=1, runs=4, client=client)


@causes("W570")
def a_cluster_without_workers(patch):
    patch.setattr(cluster, "IDLE_SECONDS", 0)
    simulate_on_a_cluster(workers=0)


@causes("E571")
def a_worker_with_other_source(patch):
    client_thread = threading.current_thread()
    patch.setattr("compartc._simulation.version._source_digest", lambda: threading.current_thread() is client_thread)
    simulate_on_a_cluster(workers=1)


def test_the_error_page_lists_exactly_the_codes_in_use(cli):
    assert sorted(line.split()[0] for line in cli("explain").out.splitlines()) == USED


def test_explain_prints_the_pages_text(cli):
    title, _, text = cli("explain", "e203").out.partition("\n\n")
    assert f"### {title}\n\n{text}" in (ROOT / "docs/errors.md").read_text(encoding="utf-8")


def test_every_code_has_a_bad_spec_or_a_cause():
    assert sorted({spec.name[:4] for spec in BAD} | CAUSES.keys()) == USED


@pytest.mark.parametrize("code", CAUSES)
def test_a_cause_gives_its_code(code, monkeypatch):
    with warnings.catch_warnings(), pytest.raises((compartc.CompartcError, compartc.CompartcWarning)) as caught:
        warnings.filterwarnings("error", rf"(?s).*\[{code}\]", compartc.CompartcWarning)
        CAUSES[code](monkeypatch)
    diagnostics = caught.value.diagnostics if code.startswith("E") else [caught.value.diagnostic]
    assert code in [diagnostic.code for diagnostic in diagnostics]
