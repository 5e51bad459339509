"""Fit a host-vector model to the first weeks of a dengue season in San Juan, and forecast the rest.

    python examples/san_juan.py san_juan_testing_data.csv [SEASON] [WEEKS] [PLOT]

The table is that of the 2015 Dengue Forecasting Project, as the Puerto Rico Department of Health and the CDC
published it (CC BY 4.0), in the repository cdcepi/dengue-forecasting-project-2015. It needs the `bayes` extra,
and takes about ten minutes.
"""

import csv
import datetime
import sys
from pathlib import Path

import numpy as np

import compartc

HORIZONS = (4, 13, 52)


def main(path, season="2010/2011", weeks=20, plot="san_juan.png"):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    own = [row for row in rows if row["season"] == season]
    dates = [datetime.date.fromisoformat(row["week_start_date"]) for row in own]
    cases, weeks = np.array([int(row["total_cases"]) for row in own]), int(weeks)

    # The fit reads the published file itself. A row is dated at the start of its week.
    model = compartc.load(Path(__file__).with_suffix(".cmp"))
    fit = model.fit(
        path, column={"cases": "total_cases"}, dated_at="start", start=dates[0], since=dates[0],
        until=dates[weeks - 1], bayes=True, seed=1,
    )  # fmt: skip
    print(fit)

    # A simulation's row counts the cases since the row before, so each is at the end of a week.
    ends = [*dates[1:], dates[-1] + datetime.timedelta(7)]
    drawn = model.simulate(fit=fit, times=ends, columns="observed(cases)")["observed(cases)"]
    low, median, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)

    earlier = [row for row in rows if row["season"] < season]
    usual = [np.median([int(r["total_cases"]) for r in earlier if r["season_week"] == w["season_week"]]) for w in own]
    print("\nweeks ahead  in the 95% interval  mean absolute error: model, last count, earlier seasons' median")
    for horizon in HORIZONS:
        left_out = slice(weeks, weeks + horizon)
        covered = (low <= cases)[left_out] & (cases <= high)[left_out]
        errors = [np.abs(cases - guess)[left_out].mean() for guess in (median, cases[weeks - 1], np.array(usual))]
        scores = "  ".join(f"{error:6.1f}" for error in errors)
        print(f"1 to {len(covered):<7} {covered.sum():>2} of {len(covered):<14} {scores}")

    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(dates, low, high, alpha=0.25, linewidth=0, label="95% interval")
    axes.plot(dates, median, label="median")
    axes.plot(dates[:weeks], cases[:weeks], "ko", markersize=3, label="fitted")
    axes.plot(dates[weeks:], cases[weeks:], "ko", markersize=3, fillstyle="none", label="left out")
    axes.set_ylabel("Cases each week")
    axes.legend(frameon=False)
    figure.savefig(plot, dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
