"""Results as xarray datasets."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from compartc._base.extras import require
from compartc._model.expression import Floats
from compartc._model.walk import unused_name
from compartc._simulation.recorded import Recorded, distinct_names

if TYPE_CHECKING:
    import xarray


def dataset(
    result: Recorded, leading: tuple[str, Any] | None, stops: dict[str, Any], sampled: dict[str, Floats]
) -> xarray.Dataset:
    """`leading` is the name and labels of the first axis, or None to drop it. The rest become coordinates."""
    setting = result._setting
    coordinates: dict[str, Any] = dict([leading] if leading else []) | {"time": result.time}
    shared = list(coordinates)
    coordinates |= stops if setting.stops else {}
    if setting.dated:
        coordinates["date"] = ("time", result.dates)
    ours, theirs = [*coordinates, *["run"] * ("stop_time" in coordinates)], [*result.columns, *sampled]
    names = dict(zip(theirs, distinct_names(theirs, ours), strict=True))
    coordinates |= {names[name]: ("run", values) for name, values in sampled.items()}
    taken = {*ours, *names.values()}
    variables = {}
    for column in setting.layout.columns.values():
        axes: list[str] = []
        for index in column.indices:
            # A matrix over one index needs two names for it: `age` and `age_2`.
            axes.append(unused_name(index.name, {*taken, *axes}.__contains__))
            coordinates[axes[-1]] = list(index.labels)
        values = result._shaped(column.name)
        about = {"long_name": column.description} if column.description else {}
        variables[names[column.name]] = ([*shared, *axes], values if leading else values[0], about)
    facts = {key: value for key, value in setting.facts.items() if value is not None}
    found: xarray.Dataset = require("xarray", "tables", "a dataset").Dataset(variables, coordinates, facts)
    return found
