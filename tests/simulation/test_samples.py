import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartc

model = compartc.loads("""
index age = child, adult
compartments A[age], E, B
param stay = 10
param k = 1 / stay
param share = 0.25 in [0, 1]
param size = 400
param spare = 0.75 - share
param pop[age] = [share * size, (1 - share) * size]
flow loss[a in age]: A[a] -> B @ k * A[a]
flow E -> after stay in 2 stages
init A[a in age] = pop[a]
""")
GRID = {"until": 10, "step": 5}


def test_dependent_parameters_and_initial_values_follow():
    stay, size = np.array([5, 10, 40.0]), np.array([100, 200, 300.0])
    runs = model.simulate(samples={"stay": stay, "size": size}, **GRID)
    expected = size[:, None, None] * np.exp(-runs.time / stay[:, None])[:, :, None] * [0.25, 0.75]
    np.testing.assert_allclose(runs["A"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "samples",
    [
        {"k": [0.3, 0.1], "stay": [3, 4], "E": [50, 60]},
        {"pop[child]": [7, 8], "size": [100, 1000]},
        {"pop": [[1, 2], [3, 4]]},
        {"A[adult]": [5, 6], "share": [0.1, 0.2]},
        {"A": [[1, 2], [3, 4]], "B": [5, 6]},
    ],
    ids=",".join,
)
@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_each_set_is_the_model_with_those_values(samples, method):
    repeats = 1 if method == "ode" else 3
    runs = model.simulate(method, samples=samples, runs=repeats, seed=1, **GRID)
    for row in range(2):
        values = {name: column[row] for name, column in samples.items()}
        initial = {name: values.pop(name) for name in samples if name[0].isupper()}
        alone = model.with_values(values).with_init(initial).simulate(method, runs=repeats**2, seed=1, **GRID)
        own = slice(row * repeats, (row + 1) * repeats)
        for name in "AEB":
            np.testing.assert_allclose(
                runs[name][own], alone[name][None] if method == "ode" else alone[name][own], rtol=1e-12
            )
    for name, column in samples.items():
        np.testing.assert_array_equal(runs.samples[name], np.repeat(column, repeats, axis=0))


def test_a_sampled_parameter_needs_no_value_and_stops_following_an_event():
    spec = "compartments A\nparam a = 1\nparam b = 2 * a\nparam c\nflow -> A @ b * c\nevent up at 1: a = 10"
    lacking = compartc.loads(spec)
    assert lacking.simulate(samples={"c": [1, 2]}, until=2)["A"][:, -1] == pytest.approx([22, 44])
    assert lacking.simulate(samples={"c": [1, 1], "b": [3, 4]}, until=2)["A"][:, -1] == pytest.approx([6, 8])


def test_a_file_and_a_data_frame_are_tables_of_sets(tmp_path):
    frame = pd.DataFrame({"stay": [2.5, 7], "A[child]": [1, 2]})
    frame.to_csv(tmp_path / "draws.csv", index=False)
    read, given = (model.simulate(samples=samples, **GRID).to_pandas() for samples in (tmp_path / "draws.csv", frame))
    pd.testing.assert_frame_equal(read, given)
    assert list(read)[-2:] == ["stay", "A[child](0)"]
    assert read["stay"].tolist() == [2.5] * 3 + [7] * 3


@pytest.mark.parametrize(
    ("samples", "text"),
    [
        ({"share": [0.1] * 70 + [1.5, 2]}, "row 71 of the samples, `share` is 1.5, outside its range"),
        ({"share": [0.1, 0.2, 0.9]}, "row 3 of the samples, `spare` is -0.15"),
        ({"share": [-1]}, "row 1 of the samples, `share`"),
        ({"stay": [1, 0]}, "row 2 of the samples, `k` is inf"),
        ({"A[adult]": [1, -2]}, r"row 2 of the samples, the value given to `A\[adult\]` is -2"),
        ({"stay": [1, np.nan]}, "row 2 of the samples, `stay` is nan"),
        ({"stay": np.ma.masked_equal([1, 2], 2)}, "row 2 of the samples, `stay` is nan"),
        ({"sty": [1]}, "did you mean `stay`"),
        ({"pop[teen]": [1]}, "not a label"),
        ({"pop": [1, 2]}, r"such as `pop\[child\]`"),
        ({"pop": [[1, 2]], "pop[child]": [1]}, "both"),
        ({"pop[child]": [1], "pop[ child ]": [1]}, "twice"),
        ({"stay": [1, 2], "size": [1]}, "differ in length"),
        ({"stay": ["x"]}, "real numbers"),
        ({"stay": [1j]}, "real numbers"),
        ({"stay": 1}, "one number"),
        ({"stay": []}, "no samples"),
        ({}, "no samples"),
        ([1, 2], "mapping"),
        (10, "`vary`"),
    ],
)
def test_samples_that_do_not_fit_are_refused(samples, text):
    with pytest.raises(compartc.CompartcError, match=text):
        model.simulate(samples=samples)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_a_design_has_one_point_in_each_stratum(design):
    vary = {"stay": (2, 10), "size": (10, 1e5, "log"), "share": stats.beta(2, 20)}
    first, again, other = (
        model.simulate(samples=64, vary=vary, design=design, seed=seed, **GRID) for seed in (1, 1, 2)
    )
    drawn = first.samples
    for unit in ((drawn["stay"] - 2) / 8, (np.log10(drawn["size"]) - 1) / 4, vary["share"].cdf(drawn["share"])):
        assert sorted((unit * 64).astype(int)) == list(range(64))
    np.testing.assert_allclose(first["A"][:, 0].sum(axis=1), drawn["size"])
    assert first.to_dict() == again.to_dict() != other.to_dict()


@pytest.mark.parametrize("given", [(2, 1), (0, np.inf), (0, 1, "log"), (1, 2, 3), "1:2", 5, stats.gamma])
def test_a_wrong_range_is_refused(given):
    with pytest.raises(compartc.UsageError, match="`stay`"):
        model.simulate(samples=4, vary={"stay": given})


def test_an_unbalanced_sobol_design_and_rounded_sets_give_warnings():
    with pytest.warns(compartc.CompartcWarning, match="--samples 16"):
        assert model.simulate(samples=10, vary={"stay": (1, 2)}, design="sobol", **GRID).runs == 10
    with pytest.warns(compartc.CompartcWarning, match=r"`A\[child\]` starts at 3, not 2.5"):
        model.simulate("tau", samples={"size": [400, 10]}, **GRID)
