"""Put the values of runs into the arrays that generated code reads."""

from __future__ import annotations

import ctypes
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc._model.evaluate import Evaluator, missing_values
from compartc._model.expression import Floats, Series
from compartc._model.points import Ints, Pattern, grid
from compartc._model.series import tolerance
from compartc._model.system import System
from compartc._native.lowering.layout import END, segment_size
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.records import RecordFormat
from compartc._native.runtime.request import Runs

_DENSE = 0.3
_NONE = frozenset[str]()
_RANK = operator.attrgetter("ndim")
_BYTES = ctypes.c_char * 0


def address(array: Any) -> int:
    """The address of an array's first element."""
    try:
        # This is three times as quick as NumPy's own way, which shows in a small solve.
        return ctypes.addressof(_BYTES.from_buffer(array))
    except TypeError:  # The array is read-only.
        return int(array.ctypes.data)


class Packed(NamedTuple):
    # What `start` copies into a frame: one row for each run, or one row for them all.
    inputs: Floats
    # The segments of series, then the shared tables.
    data: Floats
    # For each sparse loop, where its row starts lie here. These point at the positions of its terms.
    index: Ints  # type: ignore[assignment]
    # The format of a run's saved state, for a solver that adds nothing to it.
    format: RecordFormat
    # The addresses of `data` and `index`.
    pools: tuple[int, int]


def varying(system: System, runs: Runs) -> frozenset[str]:
    """The families of parameters that differ by run, for `lower`."""
    ranks = system.memo.get("ranks", lambda: {p.name: len(p.indices) for p in system.parameters if p.indices})
    if not ranks:
        return _NONE
    values = runs.parameters
    return frozenset(name for name, rank in ranks.items() if name in values and values[name].ndim > rank)


class Packer:
    """Packs values for one program. It keeps the pools, which most new values leave as they are."""

    def __init__(self, program: LoweredModel) -> None:
        self.program, self._format = program, RecordFormat(program)
        layout, system = program.layout, program.system
        own = [parameter for parameter in system.parameters if parameter.name not in layout.pooled]
        self._names, self._scalars = [p.name for p in own], not any(f.indices for f in (*own, *system.compartments))
        self._places = [
            (first := layout.slots[p.name] - END, first + system.size(p.domain), len(p.indices)) for p in own
        ]
        self._hidden = {p.name: Evaluator(system, {}).over(p.value, p.domain) for p in own if p.value is not None}
        self._segments = [_segments(series).ravel() for series in program.series]
        self._sparse_reads = sorted({name for loop in program.sparse.values() for name in loop.parameters})
        self._data: tuple[list[Floats], Floats, int] | None = None
        self._index: tuple[list[Floats], Ints, int] | None = None

    def pack(self, system: System, parameters: Mapping[str, Floats], initial: Floats, end: float) -> Packed:
        """`system` is the model that the values are of."""
        parameters = {**parameters, **self._hidden} if self._hidden else parameters
        try:
            inputs = self._inputs(parameters, initial, end)
            tables = [parameters[name] for name in self.program.layout.pooled]
        except KeyError:
            lacking = [p.name for p in self.program.system.parameters if p.name not in parameters]
            raise missing_values(system, lacking) from None
        weights = [parameters[name] for name in self._sparse_reads]
        # Other threads may replace these, so each is read once.
        data, index = self._data, self._index
        if data is None or not _same(data[0], tables):
            reals = np.concatenate([*self._segments, *map(np.ravel, tables), [0.0]])
            data = self._data = tables, reals, address(reals)
        if index is None or not _same(index[0], weights):
            # Values that differ by run may be views of the caller's array, which could change under the cache.
            pooled = self.program.layout.pooled
            kept = [w if name in pooled else w.copy() for name, w in zip(self._sparse_reads, weights, strict=True)]
            integers = self._patterns(parameters)
            index = self._index = kept, integers, address(integers)
        return Packed(inputs, data[1], index[1], self._format, (data[2], index[2]))

    def _inputs(self, parameters: Mapping[str, Floats], initial: Floats, end: float) -> Floats:
        layout = self.program.layout
        own = [parameters[name] for name in self._names]
        if self._scalars and initial.ndim == 1 and not any(map(_RANK, own)):
            return np.array([[end, *map(float, own), *initial.tolist()]])
        count = len(initial) if initial.ndim > 1 else 1
        for value, (_, _, rank) in zip(own, self._places, strict=True):
            count = len(value) if value.ndim > rank else count
        inputs = np.empty((count, layout.inputs))
        inputs[:, 0] = end
        for value, (first, last, _) in zip(own, self._places, strict=True):
            inputs[:, first:last] = value.reshape(-1, last - first)
        inputs[:, layout.state - END :] = initial
        return inputs

    def _patterns(self, parameters: Mapping[str, Floats]) -> Ints:
        system, loops = self.program.system, self.program.sparse.values()
        evaluator = Evaluator(system, parameters)
        parts, size = [np.zeros(len(loops) + 1, np.int64)], len(loops) + 1
        for loop in loops:
            pattern = evaluator.pattern(loop.domain, loop.weight, loop.outer.bindings)
            assert pattern is not None and pattern.outer == loop.outer.bindings
            if loop.fillable:
                pattern = _filled(pattern, system.size(loop.domain))
            terms = grid(system, loop.domain.bindings, pattern.inner).positions
            positions = np.stack([terms[variable] for variable, _ in loop.domain.bindings], axis=1)
            parts[0][loop.number] = size
            size += len(pattern.starts)
            parts += [size + pattern.starts * positions.shape[1], positions.ravel()]
            size += positions.size
        return np.concatenate(parts)


def _filled(pattern: Pattern, width: int) -> Pattern:
    """Every term, if so few are 0 that skipping them would cost more than it saves."""
    rows = len(pattern.starts) - 1
    if len(pattern.inner) < _DENSE * rows * width:
        return pattern
    return Pattern(pattern.outer, np.arange(rows + 1) * width, np.tile(np.arange(width), rows))


def _same(old: list[Floats], new: list[Floats]) -> bool:
    return not old or all(a is b or np.array_equal(a, b) for a, b in zip(old, new, strict=True))


def _segments(series: Series) -> Floats:
    """Return a row for each segment. The last data point is a segment of its own, and outside the data all is NaN."""
    times, slack = np.array(series.times), tolerance(series)
    segments = np.full((len(times) + 3, segment_size(series)), math.nan)
    segments[:, 0] = -math.inf, *(times - slack), np.nextafter(times[-1] + slack, math.inf), math.inf
    segments[1:-2, 1:] = series.coefficients.reshape(len(times), -1)
    return segments
