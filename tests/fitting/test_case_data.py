"""Reading case data. Each likelihood is compared with a closed form."""

import datetime

import numpy as np
import pytest
from fitting_models import with_warnings
from scipy import stats

import compartc

TEXT = """time day from 2024-01-01
index age = young, old
compartments X[age]
param r[age] = [0.1, 0.2]
flow death[a in age]: X[a] -> @ r[a] * X[a]
init X[a in age] = 100
"""
TOTAL = compartc.loads(TEXT + "observe deaths ~ poisson(incidence(death))\nobserve alive ~ normal(sum(X), 5)")
BY_AGE = compartc.loads(TEXT + "observe deaths[a in age] ~ poisson(incidence(death[a]))")


def alive(t):
    return 100 * np.exp(-np.array([0.1, 0.2]) * t)


def of_totals(*counts):
    return sum(stats.poisson.logpmf(y, (alive(begin) - alive(end)).sum()) for begin, end, y in counts)


def likelihood(model, tmp_path, text, **options):
    (tmp_path / "data.csv").write_text(text)
    found, warned = with_warnings(lambda: model.likelihood(tmp_path / "data.csv", **options))
    return found.log_likelihood, warned


@pytest.mark.parametrize(
    ("rows", "options", "counts", "warns"),
    [
        ("2,50\n4,40\n6,20", {}, [(0, 2, 50), (2, 4, 40), (4, 6, 20)], False),
        ("6,20\n2,50\n4,NA", {}, [(0, 2, 50), (4, 6, 20)], False),
        ("0,50\n2,40\n4,20", {"dated_at": "start"}, [(0, 2, 50), (2, 4, 40), (4, 6, 20)], False),
        ("0,50\n2,40\n4.5,20", {"dated_at": "start", "since": 1, "until": 2}, [(2, 4.5, 40)], False),
        ("1,30\n2,20\n3,20\n6,30", {}, [(0, 1, 30), (1, 2, 20), (2, 3, 20), (3, 6, 30)], True),
        ("1,30\n2,20\n3,20\n6,9", {"period": 1}, [(0, 1, 30), (1, 2, 20), (2, 3, 20), (5, 6, 9)], False),
        ("8,9\n9,8\n10,7", {}, [(0, 8, 9), (8, 9, 8), (9, 10, 7)], True),
        ("7,90\n8,80", {"period": "1 week"}, [(0, 7, 90), (1, 8, 80)], True),
        ("1,\n2,50\n3,\n4,40\n5,\n6,20", {}, [(1, 2, 50), (3, 4, 40), (5, 6, 20)], True),
    ],
)
def test_each_count_covers_its_period(rows, options, counts, warns, tmp_path):
    value, warned = likelihood(TOTAL, tmp_path, f"day,deaths\n{rows}\n", **options)
    assert value == pytest.approx(of_totals(*counts), abs=1e-5)
    assert ("W901" in warned) == warns


def test_streams_have_their_own_times_and_periods(tmp_path):
    text = "# note\nPlace;Date;Total deaths;alive\nx;02/01/2024;;171,5\nx;13/01/2024;30;\nx;14/01/2024;-;35\n"
    options = {"column": {"deaths": "total_deaths"}, "period": {"deaths": 7}}
    value, warned = likelihood(TOTAL, tmp_path, text, **options)
    levels = stats.norm.logpdf([171.5, 35], [alive(1).sum(), alive(13).sum()], 5).sum()
    assert (value, warned) == (pytest.approx(of_totals((5, 12, 30)) + levels, abs=1e-5), {})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,deaths[young],deaths[old]\n1,9,20\n2,8,\n", {}),
        ("t,deaths_old,Deaths_young\n1,20,9\n2,NA,8\n", {}),
        ("date,young,old,total\n2024-01-02,9,20,29\n2024-01-03,8,,8\n", {}),
        ("t,a,b\n1,9,20\n2,8,\n", {"column": {"deaths[young]": "a", "deaths[old]": "b"}}),
        ("t,age,deaths\n1,old,20\n1,young,9\n2,young,8\n", {}),
        ("t,group,n\n2,young,8\n1,old,20\n1,Young,9\n", {"column": {"deaths": "n"}}),
    ],
)
def test_strata_are_read_in_wide_and_long_form(text, options, tmp_path):
    expected = stats.poisson.logpmf([9, 20, 8], [*(alive(0) - alive(1)), (alive(1) - alive(2))[0]]).sum()
    assert likelihood(BY_AGE, tmp_path, text, **options) == (pytest.approx(expected, abs=1e-5), {})


def test_a_data_frame_and_a_mapping_are_read_as_a_file_is():
    pandas = pytest.importorskip("pandas")
    columns = {"date": [datetime.date(2024, 1, day) for day in (3, 5, 7)], "deaths": [50, None, 20]}
    frame = pandas.DataFrame(columns).astype({"date": "datetime64[ns]"})
    for data in columns, frame, frame.set_index("date"), frame.astype({"deaths": "Int64"}):
        found, _ = with_warnings(lambda data=data: TOTAL.likelihood(data))
        assert found.log_likelihood == pytest.approx(of_totals((0, 2, 50), (4, 6, 20)), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,deaths\n1,3\n2,2.5\n", "row 3: `deaths` is 2.5"),
        ("day,deaths\n1,3\n2,<5\n", "row 3: `<5` in column 2 is not a finite number"),
        ("date,deaths\n2023-12-30,3\n2024-01-02,2\n", r"row 2: t = -2 \(2023-12-30\) is before"),
        ("day,deaths\n0,3\n1,2\n", "row 2: the count of `deaths` covers a period that begins before"),
        ("day,deaths\n1,3\n1,2\n", "row 3: `deaths` has a value for t = 1 .* already, in row 2"),
        ("week,deaths\n1,3\n2,2\n", "no column is known to hold the time"),
        ("day,cases\n1,3\n2,2\n", "no column is headed `deaths`"),
        ("day,deaths\n1,\n2,NA\n", "the table has no values"),
    ],
)
def test_bad_data_are_refused_with_their_row(text, message, tmp_path):
    with pytest.raises(compartc.CompartcError, match=message):
        likelihood(TOTAL, tmp_path, text)
