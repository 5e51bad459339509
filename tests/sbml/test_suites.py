"""The SBML Test Suite, the Discrete Stochastic Model Test Suite, and BioModels against libRoadRunner."""

import os
from pathlib import Path

import numpy as np
import pytest

import compartc

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")


def files(pattern):
    """The corpora are listed when tests are collected, which is before a fixture can run."""
    folder = os.environ.get("COMPARTC_CORPORA")
    found = sorted(Path(folder).glob(pattern)) if folder else []
    skipped = pytest.mark.skip("set COMPARTC_CORPORA to the folder of public test data")
    return [pytest.param(path, id=path.stem.partition("-")[0]) for path in found] or [pytest.param(None, marks=skipped)]


def case(path):
    """A case's settings, and its expected table by column."""
    lines = next(path.parent.glob("*-settings.txt")).read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    table = next(path.parent.glob("*-results.csv"))
    header = [name.strip() for name in table.read_text().splitlines()[0].split(",")]
    return settings, dict(zip(header, np.loadtxt(table, delimiter=",", skiprows=1, unpack=True), strict=True))


def listed(text):
    return [name.strip() for name in text.split(",") if name.strip()]


def grid(settings):
    until = float(settings["duration"])
    return {"until": until, "step": until / int(settings["steps"])}


@pytest.mark.parametrize("path", files("sbml-semantic/*/*.xml"))
def test_semantic_case(path):
    settings, expected = case(path)
    if not np.isfinite(list(expected.values())).all():
        with pytest.raises(compartc.CompartcError, match="finite"):
            compartc.load(path).simulate(**grid(settings))
        return
    document = libsbml.readSBMLFromFile(str(path))
    species = {s.getId(): s.getCompartment() for s in document.getModel().getListOfSpecies()}
    sizes = {name: species[name] for name in listed(settings["concentration"]) if name in species}
    variables = listed(settings["variables"])
    columns = list(dict.fromkeys([*variables, *sizes.values()]))
    run = compartc.load(path).simulate(columns=columns, rtol=1e-10, atol=1e-16, **grid(settings))
    for name in variables:
        got = run[name] / run[sizes[name]] if name in sizes else run[name]
        tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        np.testing.assert_allclose(got, expected[name], err_msg=name, **tolerances)


def misses(model, settings, expected, runs, seed):
    """The points that break the suite's rule, as (statistic, variable, row)."""
    variables = listed(settings["variables"])
    result = model.simulate("ssa", runs=runs, seed=seed, columns=variables, **grid(settings))
    found = set()
    for name in variables:
        values, mean, sd = result[name], expected[f"{name}-mean"], expected[f"{name}-sd"]
        fixed = sd == 0
        assert (values[:, fixed] == mean[fixed]).all()
        sd = np.where(fixed, np.nan, sd)
        z = np.sqrt(runs) * (values.mean(axis=0) - mean) / sd
        y = np.sqrt(runs / 2) * (values.var(axis=0, ddof=1) / sd**2 - 1)
        found |= {("Z", name, int(row)) for row in np.flatnonzero(abs(z) >= 3)}
        found |= {("Y", name, int(row)) for row in np.flatnonzero(abs(y) >= 5)}
    return found


@pytest.mark.parametrize("path", files("sbml-stochastic/*/*.xml"))
def test_stochastic_case(path):
    settings, expected = case(path)
    model = compartc.load(path)
    found = misses(model, settings, expected, 10_000, seed=1)
    if path.parent.name == "00003":
        # Y assumes a normal law. Late in this case nearly every run has died out.
        found = {miss for miss in found if miss[0] == "Z" or miss[2] < 10}
    if found:
        # A right simulator misses now and then; a wrong one misses by more with more runs.
        assert not found & misses(model, settings, expected, 40_000, seed=2)


@pytest.mark.parametrize("path", files("biomodels/*.xml"))
def test_biomodel_agrees_with_roadrunner(path):
    roadrunner = pytest.importorskip("roadrunner")
    peer = roadrunner.RoadRunner(path.read_text(encoding="utf-8"))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-14
    peer.integrator.maximum_num_steps = 1_000_000
    species = [*peer.model.getFloatingSpeciesIds(), *peer.model.getBoundarySpeciesIds()]
    expected = peer.simulate(0, 300, 301, species)
    run = compartc.load(path).simulate(until=300, step=1, columns=species)
    for name in species:
        # One model reports a share of all deaths, which at the start is 0/0: NaN there and 0 here.
        wanted = np.concatenate([np.nan_to_num(expected[name][:1]), expected[name][1:]])
        allowed = 1e-4 * np.ptp(wanted)
        np.testing.assert_allclose(run[name], wanted, atol=allowed, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("path", files("biomodels/*.xml"))
def test_biomodel_reads_back_equal_from_a_spec(path):
    model = compartc.load(path)
    assert compartc.loads(model.to_cmp()) == model
