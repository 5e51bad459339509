"""Call every public method from threads, as a web server would, and compare the results with serial calls.

Run it in a new process, so that the threads also race through imports and empty caches:
`python workload.py ROUNDS [gevent] [NAME...]`. It prints what differs, and exits with 1 if anything does.
"""

import sys

if "gevent" in sys.argv:
    from gevent import monkey

    monkey.patch_all()

import gc
import importlib.util
import random
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import compartc

SEASONAL = """
model seasonal "Грип, σ and $5"
compartments S, E, I, R
infected E, I
param beta = 0.5
param σ = 0.3
param gamma = 0.2
flow S -> E @ beta * (1 + cos(1) / 5) * S * I / (S + E + I + R)
flow E -> I @ σ * E
flow I -> R @ gamma * I
init S = 190
init I = 10
"""
STIFF = "compartments A, B\nflow A -> B @ 1e7 * A\nflow B -> A @ 1e7 * B\nflow B -> @ 0.1 * B\ninit A = 1"
MODELS = {}


def model(name="seasonal"):
    """Threads share each model, and with it the compiled code."""
    if name not in MODELS:
        text = {"seasonal": SEASONAL, "stiff": STIFF}.get(name)
        MODELS.setdefault(name, compartc.loads(text) if text else compartc.load(name))
    return MODELS[name]


def written(extension, write):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, f"file.{extension}"))
        return Path(folder, f"file.{extension}").read_bytes()


def rendered(result):
    return str(result), repr(result.to_dict()), result.to_latex()


def runs(method, **options):
    return model().simulate(method, until=40, runs=30, seed=1, **options)


JOBS = {
    "svg": lambda: model("dengue_fogging").diagram().to_svg(),
    "svg2": lambda: model("seir").diagram().to_svg(),
    "svg3": lambda: model("ross_macdonald").diagram().to_svg(),
    "dot": lambda: model().diagram().to_dot(),
    "diagram_png": lambda: written("png", model().diagram().save),
    "diagram_pdf": lambda: written("pdf", model("sir").diagram().save),
    "graph": lambda: str(list(model().graph().edges(data=True))),
    "equations": lambda: (rendered(model().equations()), str(dict(model().equations()))),
    "transitions": lambda: (rendered(model().transitions()), [str(row.rate) for row in model().transitions()]),
    "r0": lambda: rendered(model().r0(steps=True)),
    "r0_vector": lambda: rendered(model("ross_macdonald").r0()),
    "sensitivity": lambda: rendered(model().sensitivity()),
    "threshold": lambda: rendered(model().threshold("beta")),
    "ratio": lambda: rendered(model().with_values(beta=0.7).ratio(model())),
    "effective": lambda: rendered(model().effective(until=20)),
    "equilibria": lambda: rendered(model("sirs").equilibria()),
    "extinction": lambda: rendered(model().extinction(simulate=50, seed=1)),
    "sweep": lambda: rendered(model().sweep({"beta": [0.1, 0.3, 0.5]}, ["R0", "peak(I)"], until=40)),
    "sweep_plot": lambda: written("svg", model().sweep({"beta": [0.1, 0.3, 0.5]}).plot),
    "ode": lambda: rendered(model().with_init(I=3).simulate(until=40)),
    "stiff": lambda: rendered(model("stiff").simulate(until=10)),
    "ssa": lambda: rendered(runs("ssa", threads=2)),
    "tau": lambda: rendered(runs("tau", summary=True)),
    "plot": lambda: written("pdf", runs("ssa").plot),
    "rhs": lambda: model().rhs()(0, model().initial_state()).tolist(),
    "python": lambda: model().to_python(),
    "cmp": lambda: model().to_cmp(),
    "notebook": lambda: model()._repr_html_(),
    "report": lambda: model("sis").report(runs=3, until=30).to_html(),
}
if importlib.util.find_spec("libsbml"):
    JOBS["sbml"] = lambda: compartc.loads(model().to_sbml()).to_cmp()


def differences(names, rounds):
    order = random.sample(names * rounds, len(names) * rounds)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    with ThreadPoolExecutor(6) as pool:
        threaded = list(pool.map(lambda name: JOBS[name](), order))
    sys.setswitchinterval(interval)
    MODELS.clear()
    serial = {name: JOBS[name]() for name in names}
    found = {name for name, result in zip(order, threaded, strict=True) if result != serial[name]}
    return found | changed_settings()


def changed_settings():
    import matplotlib
    import mpmath

    drawing = dict(dict.items(matplotlib.rcParams)) | {"backend": None}
    unchanged = {
        "rcParams": drawing == dict(dict.items(matplotlib.rcParamsOrig)) | {"backend": None},
        "the class of rcParams": type(matplotlib.rcParams) is matplotlib.RcParams,
        "warnings": ("ignore", None, Warning, None, 0) not in warnings.filters,
        "precision": mpmath.mp.prec == 53,
        "collector": gc.isenabled(),
        "streams": (sys.stdout, sys.stderr) == (sys.__stdout__, sys.__stderr__),
    }
    return {name for name, same in unchanged.items() if not same}


if __name__ == "__main__":
    found = differences([name for name in sys.argv[2:] if name != "gevent"] or list(JOBS), int(sys.argv[1]))
    print(*sorted(found))
    sys.exit(bool(found))
