"""Programs and specs that were written for any release keep working.

Each folder here holds what `record.py` saw in one release. Anything may be added to that, and nothing may be removed or
changed. Edit a recorded number only where the release was wrong, and say why in the commit.
"""

import json
from pathlib import Path

import click
import numpy as np
import pytest
from released import record

import compartc
from compartc._cli.main import program

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def each_entry(name):
    entries = [(release, *entry) for release in RELEASES for entry in recorded(release, name).items()]
    ids = [f"{release.name}-{key}" for release, key, _ in entries]
    return pytest.mark.parametrize(("release", "key", "old"), entries, ids=ids)


def breaks(old, new, place=""):
    """List everything in `old` that `new` lacks or has changed. None in `old` asks only that its key is still there."""
    if old is None:
        return []
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key} is gone" for key in old if key not in new]
        return found + [each for key in old if key in new for each in breaks(old[key], new[key], f"{place}/{key}")]
    return [] if same(old, new, place) else [f"{place} was {old} and is {new}"]


def same(old, new, place):
    if new is None and place.endswith("/default"):
        # A flag may leave its default to the Python method, whose signature is compared too.
        return True
    if new is None or isinstance(old, dict | str):
        return old == new
    if isinstance(old, bool):
        # What had to be given may become optional, and what could be given once may become repeatable.
        return old == new or place.endswith("/required" if old else "/multiple")
    if np.asarray(old).dtype.kind in "if":
        return np.shape(old) == np.shape(new) and np.allclose(np.asarray(new, float), old, rtol=1e-6, atol=1e-8)
    return accepts_the_same_calls(old, new)


def accepts_the_same_calls(old, new):
    """Every parameter keeps its kind and default, positional ones keep their places, and new ones are optional."""
    positional = [each for each in old if "POSITIONAL" in each[1]]
    added = [each for each in new if each not in old]
    return (
        new[: len(positional)] == positional
        and all(each in new for each in old)
        and all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    )


def flag_breaks(old):
    new = record.command_line()
    added = [(command, flag) for command in old.keys() & new for flag in new[command].keys() - old[command]]
    return breaks(old, new) + [
        f"/{name}/{flag} is new and required" for name, flag in added if new[name][flag]["required"]
    ]


def test_there_is_a_release_to_compare_with():
    assert "0.1.0" in [release.name for release in RELEASES]


@each_release
def test_public_names_members_and_signatures(release):
    assert breaks(recorded(release, "names"), record.public_names()) == []


@each_release
def test_commands_and_flags(release):
    assert flag_breaks(recorded(release, "flags")) == []


def test_simulate_solves_the_odes_unless_it_is_given_a_method(cli):
    assert json.loads(cli("simulate", "sir", "--until", 1, "--json").out)["method"] == "ode"


@each_entry("calls")
def test_a_results_members_and_keys(release, key, old):
    assert breaks(old, record.call_result(key, release / "specs")) == []


@each_entry("commands")
def test_a_commands_json_keys(release, key, old):
    assert breaks(old, record.command_result(key, release / "specs")) == []


@each_release
def test_the_exported_python_module(release):
    assert breaks(recorded(release, "exported"), record.exported_module(release / "specs")) == []


@each_entry("meanings")
def test_a_spec_keeps_its_meaning(release, key, old, monkeypatch):
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
    assert breaks(old, record.meaning(release / "specs" / key)) == []


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        (lambda self, parameter, *, of=None, hold=(), at=0.0, extra=1: 0, True),
        (lambda self, parameter, extra=1, *, at=0.0, of=None, hold=(): 0, True),
        (lambda self, parameter, *, of=None, hold=(), at=0.0, extra: 0, False),
        (lambda self, parameter, *, of=None, hold=(): 0, False),
        (lambda self, parameter, *, of=None, hold=(), at=1.0: 0, False),
        (lambda self, name, *, of=None, hold=(), at=0.0: 0, False),
        (lambda self, *, parameter, of=None, hold=(), at=0.0: 0, False),
    ],
)
def test_the_comparison_allows_only_compatible_signatures(method, allowed, monkeypatch):
    method.__module__ = "compartc"
    monkeypatch.setattr(compartc.Model, "threshold", method)
    assert (breaks(recorded(RELEASES[0], "names"), record.public_names()) == []) == allowed


def test_the_comparison_notices_removals_and_changes(monkeypatch):
    release, specs = RELEASES[0], RELEASES[0] / "specs"
    monkeypatch.delattr(compartc.Diagram, "to_dot")
    monkeypatch.setattr(compartc, "__all__", [name for name in compartc.__all__ if name != "Ratio"])
    assert breaks(recorded(release, "names"), record.public_names()) == [
        "/Ratio is gone",
        "/Diagram/members/to_dot is gone",
    ]

    command = program.get_command(None, "list")
    monkeypatch.setattr(command, "params", [click.Option(["--format"], required=True)])
    assert flag_breaks(recorded(release, "flags")) == ["/list/--json is gone", "/list/--format is new and required"]

    call, to_dict = "sir.effective(until=5)", compartc.EffectiveReproduction.to_dict
    monkeypatch.setattr(compartc.EffectiveReproduction, "to_dict", lambda self: to_dict(self) | {"time": []})
    assert breaks(recorded(release, "calls")[call], record.call_result(call, specs)) == ["/keys/.time[] is gone"]

    old = recorded(release, "meanings")["sir.cmp"]
    assert len(breaks(old, old | {"R0": old["R0"] * 1.0001, "ssa": old["tau"] | {"R": old["ssa"]["R"] + " 1"}})) >= 2


@each_release
def test_shipped_specs_still_load_by_name(release):
    for spec in (release / "specs").glob("*.cmp"):
        if not spec.stem.startswith("forms_"):
            assert compartc.load(spec.stem).name == spec.stem
