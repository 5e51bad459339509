"""Whatever `to_cmp` writes reads back equal."""

import numpy as np
import pytest
from awkward_specs import every_spec, load_spec, write_spec

import compartc


def written_elsewhere(model, tmp_path):
    folder = tmp_path / "another folder" / "deeper"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "copy.cmp").write_text(model.to_cmp(folder), encoding="utf-8")
    return compartc.load(folder / "copy.cmp")


def assert_equal(copy, model):
    for part in model._system.__dataclass_fields__.values():
        if part.compare:
            assert getattr(copy._system, part.name) == getattr(model._system, part.name), part.name


@pytest.mark.parametrize("name", every_spec())
def test_reads_back_equal_with_each_scenario(tmp_path, name):
    spec = load_spec(tmp_path, name)
    for model in (spec, *map(spec.with_scenario, spec.scenarios)):
        assert_equal(written_elsewhere(model, tmp_path), model)


def test_without_a_folder_the_text_loads_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = compartc.load(write_spec(tmp_path, "stages").name)
    monkeypatch.chdir(tmp_path / "data")
    assert_equal(compartc.loads(model.to_cmp()), model)


def test_the_command_writes_paths_relative_to_its_file(cli, tmp_path):
    spec = write_spec(tmp_path, "stages")
    (tmp_path / "out").mkdir()
    assert cli("compile", spec, "--to", "cmp", "--set", "beta=0.25", "-o", tmp_path / "out" / "a.cmp").code == 0
    assert 'interpolate("../data/weather.csv", "day", "temp")' in (tmp_path / "out" / "a.cmp").read_text()
    assert_equal(compartc.load(tmp_path / "out" / "a.cmp"), compartc.load(spec).with_values(beta=0.25))


@pytest.mark.parametrize(("size", "keeps_file"), [(4, False), (30, True)])
def test_small_tables_are_written_in_and_large_ones_keep_their_file(tmp_path, size, keeps_file):
    np.savetxt(tmp_path / "c.csv", np.random.default_rng(0).random((size, size)), delimiter=",")
    spec = f'model m\nindex g = 1..{size}\nparam C[g, g] = read("c.csv")\noutput total = sum(C)'
    model = compartc.loads(spec, folder=tmp_path)
    assert ("read(" in model.to_cmp()) == keeps_file
    assert_equal(written_elsewhere(model, tmp_path), model)


@pytest.mark.parametrize(
    ("values", "init"),
    [
        ({"pop[adult]": 5, "C[adult,0-4]": 0.5}, {"W": 3}),
        ({"C[adult,0-4]": "2 * γ", "shift[4]": -1}, {"I[adult,5]": 1}),
        ({"C": np.arange(9).reshape(3, 3) / 7, "γ": "β / 3"}, {"S": np.ones((3, 3)), "I": 0}),
    ],
)
def test_values_set_later_are_written(tmp_path, values, init):
    model = load_spec(tmp_path, "strata").with_values(values).with_init(init)
    copy = written_elsewhere(model, tmp_path)
    np.testing.assert_array_equal(copy.initial_state(), model.initial_state())
    np.testing.assert_array_equal(copy.rhs()(0, model.initial_state() + 1), model.rhs()(0, model.initial_state() + 1))
    assert_equal(copy, model)


def test_the_text_is_as_a_person_would_write_it(tmp_path):
    lines = load_spec(tmp_path, "strata").to_cmp().split("\n")
    assert "index patch = 3..5" in lines
    assert 'flow death[a in age, p in patch]: S[a, p], I[a, p] -> @ 0.01 per capita "Deaths"' in lines
    assert "param β = 0.4 in [0, 1]" in lines
    assert max(map(len, lines)) <= 100


def test_a_long_sum_is_wrapped_and_reads_back():
    model = compartc.loads("model m\nparam k = 1\noutput y = " + " - ".join(f"{n} * k" for n in range(5000)))
    assert max(map(len, model.to_cmp().split("\n"))) <= 100
    assert_equal(compartc.loads(model.to_cmp()), model)


def test_a_scenario_that_scales_a_table_or_overlaps_the_initial_values_keeps_its_numbers():
    model = compartc.loads("""
index g = a, b, c
compartments X[g]
param size[g] = [1, 2, 3]
flow [i in g]: X[i] -> @ size[i] per capita
init X[b] = 5, X[c] = 6
scenario other: size[i in g] = 2 * size[i], X[i in g if i != c] = size[i]
""").with_scenario("other")
    copy = compartc.loads(model.to_cmp())
    assert copy.parameters["size"].tolist() == [2, 4, 6]
    assert copy.initial_state().tolist() == [2, 4, 6]


@pytest.mark.parametrize(("stem", "name"), [("my flu-2", "my_flu_2"), ("2020", "model_2020"), ("if", "model_if")])
def test_a_file_name_that_is_not_a_name_is_kept_as_nearly_as_it_can_be(tmp_path, stem, name):
    (path := tmp_path / f"{stem}.cmp").write_text("compartments X\nflow -> X @ 1")
    assert compartc.loads(compartc.load(path).to_cmp()).name == name
