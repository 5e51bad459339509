"""Describe the installed compartc's public interface, and the results that it gives for a release's specs.

To add a release, copy the shipped specs and the latest `forms_*.cmp` into `tests/released/VERSION/specs`, add specs for
any new forms of the language and any new calls to `CALLS` below, and run this with that release installed:

    python tests/released/record.py tests/released/VERSION

`test_released.py` makes the same descriptions of today's code and compares them. Never record an old release again
with newer code.
"""

import contextlib
import inspect
import io
import json
import os
import runpy
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import compartc
from compartc._cli.main import program, run

# Each is evaluated with the release's specs as names. Between them they make every class of result.
CALLS = [
    "sir",
    "sir.diagram()",
    "sir.equations()",
    "forms_events.equations()",
    "sir.transitions()",
    "sir.transitions()[0]",
    "sirs.r0(steps=True, types='I')",
    "sir.sensitivity()",
    "sir.threshold('beta')",
    "sir.with_values(beta=0.5).ratio(sir)",
    "sir.effective(until=5)",
    "sirs.equilibria()",
    "sirs.equilibria()[-1]",
    "sirs.equilibria()[-1].factors[0]",
    "sir.extinction(simulate=5, seed=1, until=5)",
    "sir.extinction(simulate=5, seed=1, until=5).simulated",
    "sir.simulate(until=2)",
    "sir.simulate('ssa', until=2, runs=2, seed=1, stop_when='I > 0')",
    "sir.simulate('tau', until=2, seed=1, samples={'beta': [0.2, 0.3]}, summary=True, stop_when='I > 0')",
    "forms_time.simulate(until=2, dates=True)",
    "sir.sweep({'beta': [0.2, 0.3]})",
    "compartc.loads('compartments A\\nflow A -> @ 1').warnings[0]",
]
# Each is run with `--json` in the folder of the specs.
COMMANDS = [
    "list",
    "check data/links.csv",
    "equations sir.cmp",
    "transitions sir.cmp",
    "r0 sirs.cmp --steps --type I",
    "equilibria sirs.cmp",
    "sensitivity sir.cmp",
    "threshold sir.cmp beta",
    "ratio forms_names.cmp --scenario scenario",
    "effective sir.cmp --until 5",
    "extinction sir.cmp --simulate 5 --seed 1 --until 5",
    "simulate forms_time.cmp --until 2 --dates",
    "simulate sir.cmp --method ssa --until 2 --seed 1 --summary --samples 2 --vary beta=0.2:0.3",
    "sweep sir.cmp --vary beta=0.2:0.3:2",
]
# The names of the exported Python module that docs/equations.md lists.
EXPORTED = [
    *("parameters", "STATE", "initial_state", "rhs", "TRANSITIONS", "rates", "STOICHIOMETRY"),
    *("simulate_ode", "simulate_exact"),
]
# Events in these specs round their amounts, and how a random run rounds is not promised.
ROUNDING_EVENTS = {"age_vaccination", "dengue_patches", "forms_events"}
_PROTOCOLS = {"__getitem__", "__len__", "__iter__", "__contains__", "__float__", "__hash__"}
_PROTOCOLS |= {"_repr_html_", "_repr_svg_", "_repr_latex_"}


def signature(function):
    """List each parameter's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(thing):
    """Map the public members of an object or a class to their signatures, or to None if they have none of ours."""
    owner = thing if inspect.isclass(thing) else type(thing)
    found = {}
    for name in {*dir(thing), *getattr(owner, "__dataclass_fields__", ())}:
        member = inspect.getattr_static(owner, name, None)
        if name in _PROTOCOLS and member is not None:
            found[name] = None
        elif not name.startswith("_"):
            is_ours = inspect.isfunction(member) and member.__module__.startswith("compartc")
            found[name] = signature(member) if is_ours else None
    return found


def public_names():
    """Describe everything in `compartc.__all__`."""
    found = {}
    for name in compartc.__all__:
        thing = getattr(compartc, name)
        if inspect.isclass(thing):
            bases = [base for base in thing.__mro__[1:-1] if base.__module__ in ("builtins", "collections.abc")]
            bases += [base for base in thing.__mro__[1:] if base.__name__ in compartc.__all__]
            found[name] = {"bases": dict.fromkeys(base.__name__ for base in bases), "members": members(thing)}
        else:
            found[name] = {"signature": signature(thing)}
    error = compartc.SpecError(diagnostic := compartc.Diagnostic("E101", "text"))
    for instance in (error, compartc.CompartcWarning(diagnostic)):
        found[type(instance).__name__]["members"] |= members(instance)
    return found


def command_line():
    """Describe each command's flags by their spellings, and its arguments by their positions."""
    found = {}
    for name in ["", *program.list_commands(None)]:
        found[name] = described = {}
        parameters = [each.to_info_dict() for each in (program.get_command(None, name) if name else program).params]
        arguments = [each for each in parameters if each["param_type_name"] == "argument"]
        for each in parameters:
            facts = {key: each.get(key) for key in ("nargs", "multiple", "is_flag", "required")}
            facts["default"] = each["default"] if isinstance(each["default"], str | int | float) else None
            facts["choices"] = dict.fromkeys(each["type"].get("choices", ()))
            spellings = [f"argument {arguments.index(each) + 1}"] if each in arguments else each["opts"]
            described |= dict.fromkeys([*spellings, *each["secondary_opts"]], facts)
    return found


def json_keys(value, path=""):
    """Map the path of each key, such as `.equilibria[].kind`, to the types that it has there besides null."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}
    found = {path: {} if value is None else {kinds[type(value)]: None}}
    children = [("[]", item) for item in value] if isinstance(value, list) else []
    children += [(f".{key}", item) for key, item in value.items()] if isinstance(value, dict) else []
    for step, child in children:
        for key, types in json_keys(child, path + step).items():
            found[key] = found.get(key, {}) | types
    return found


def call_result(call, specs):
    """Describe the object that one of `CALLS` gives."""
    result = eval(call, {"compartc": compartc}, _Specs(specs))
    described = {"class": type(result).__name__, "members": dict.fromkeys(members(result))}
    if hasattr(result, "to_dict"):
        described["keys"] = json_keys(json.loads(json.dumps(result.to_dict())))
    return described


class _Specs(dict):
    """Loads each spec when a call first names it."""

    def __init__(self, folder):
        self.folder = folder

    def __missing__(self, name):
        if not (path := self.folder / f"{name}.cmp").exists():
            raise KeyError(name)
        return self.setdefault(name, compartc.load(path))


def command_result(command, specs):
    """Give the JSON keys of one of `COMMANDS`."""
    output = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.chdir(specs), contextlib.redirect_stdout(output):
        run([*shlex.split(command), "--json"])
    return json_keys(json.loads(output.buffer.getvalue()))


def exported_module(specs):
    """Describe the module that `to_python` writes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exported.py")
        path.write_text(compartc.load(specs / "forms_time.cmp").to_python(), encoding="utf-8")
        module = runpy.run_path(str(path))
    present = {name: module[name] for name in EXPORTED if name in module}
    return {
        "names": {name: signature(each) if inspect.isfunction(each) else None for name, each in present.items()},
        "transition": dict.fromkeys(members(module["TRANSITIONS"][0]).keys() & {"name", "change"}),
        "ode": dict.fromkeys(module["simulate_ode"](1)),
        "exact": dict.fromkeys(module["simulate_exact"](1, seed=1)),
    }


def meaning(spec):
    """Give a spec's values, R0, ODE solution and seeded paths, as far as it has them."""
    model = compartc.load(spec)
    found = {
        "state": " ".join(model.compartments),
        "parameters": _listed(model.parameters),
        "scenarios": {name: _listed(model.with_scenario(name).parameters) for name in model.scenarios},
    }
    with contextlib.suppress(compartc.CompartcError):
        found["R0"] = model.r0().value
    with contextlib.suppress(compartc.CompartcError):
        solution = model.simulate(until=20, step=20, rtol=1e-10, atol=1e-10)
        found["ode"] = _listed({name: solution[name][-1] for name in solution.columns})
    for method, options in {} if spec.stem in ROUNDING_EVENTS else {"ssa": {}, "tau": {"dt": 0.25}}.items():
        with contextlib.suppress(compartc.CompartcError):
            runs = model.simulate(method, until=20, step=10, runs=2, seed=1, threads=1, **options)
            # Counts are written as text, so that they are compared exactly.
            counts = {name: runs[name][:, 1:].ravel() for name in runs.columns}
            found[method] = {
                name: " ".join(f"{value:.0f}" for value in values)
                for name, values in counts.items()
                if (values % 1 == 0).all()
            }
    return found


def _listed(values):
    return {name: None if value is None else np.asarray(value).tolist() for name, value in values.items()}


def _json_text(value, depth):
    """Write JSON with one line for each entry down to `depth`, which keeps the files short and their diffs clear."""
    if not (depth and value and isinstance(value, dict)):
        return json.dumps(value, ensure_ascii=False, sort_keys=True)
    lines = ",\n".join(f"{_json_text(key, 0)}: {_json_text(value[key], depth - 1)}" for key in sorted(value))
    return "{\n " + lines.replace("\n", "\n ") + "\n}"


def record(release):
    specs = release.resolve() / "specs"
    files = {
        "names": (public_names(), 3),
        "flags": (command_line(), 2),
        "calls": ({call: call_result(call, specs) for call in CALLS}, 2),
        "commands": ({command: command_result(command, specs) for command in COMMANDS}, 2),
        "exported": (exported_module(specs), 2),
    }
    os.environ["COMPARTC_ALGEBRA_SECONDS"] = "0"
    files["meanings"] = {spec.name: meaning(spec) for spec in specs.glob("*.cmp")}, 2
    for name, (content, depth) in files.items():
        (release / f"{name}.json").write_text(_json_text(content, depth) + "\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", compartc.CompartcWarning)
    record(Path(sys.argv[1]))
