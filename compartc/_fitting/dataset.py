"""Defines case data as a likelihood reads it, once its columns and dates have been matched to a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Span
from compartc._model.expression import Floats


@dataclass(frozen=True, eq=False)
class Stream:
    """The data points of one `observe` statement, in order of time. Missing values have no entry.

    Attributes:
        name: The name of the observation.
        members: For each point, the position of its member in the family, with the last index fastest.
        ends: For each point, the position in `Dataset.times` at which the model is read.
        begins: For each point, the position in `Dataset.times` from which its `incidence` counts.
        values: The observed numbers.
        places: For each point, its cell in the table, for messages.
    """

    name: str
    members: NDArray[np.intp]
    ends: NDArray[np.intp]
    begins: NDArray[np.intp]
    values: Floats
    places: tuple[Span, ...]


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the data of a fit.

    Attributes:
        times: The start of the run, and then each time at which a period begins or ends, in increasing order.
        streams: One for each observation that has data.
    """

    times: Floats
    streams: tuple[Stream, ...]
