"""Means, standard deviations and quantiles over runs, exact or accumulated in bounded memory.

Arrays of values are (runs, cells), where a cell is one column at one time. Quantiles accumulate by
sorting and thinning, level upon level, as in Munro and Paterson's selection in limited storage. Every
step is fixed by the order of the runs, so neither threads nor a cluster can change a result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compartc._model.expression import Floats
from compartc._simulation.threads import for_each, spans

# Up to this many values, all runs are held and the quantiles are exact.
EXACT_VALUES = 2**25
# Thinning keeps one sorted value in four, which moves no rank by more than two of them.
_THINNING = 4
# Values sorted at a time: they stay in the processor's cache.
_SLICE_VALUES = 2**15


class Statistics(NamedTuple):
    # (2 + levels, cells): the mean, the standard deviation and each quantile.
    values: Floats
    # The quantile at level p lies between the exact ones at p - rank_error and p + rank_error.
    rank_error: float


class Digest(NamedTuple):
    """What is kept of one batch."""

    runs: int
    mean: Floats
    # Summed squares of the deviations from the mean.
    squares: Floats
    # (cells, kept), sorted. Each stands for `runs / kept` runs.
    kept: Floats


def batch_runs(runs: int, cells: int) -> int:
    """The runs that are summarised at a time. It depends on the request alone, never on the machine."""
    cells = max(1, cells)
    size = max(2**22 // cells, min(1024, 2**27 // cells), 64)
    return runs if runs <= max(size, EXACT_VALUES // cells) else min(size, 2**16) // _THINNING * _THINNING


def bytes_needed(runs: int, cells: int, levels: int) -> float:
    size = batch_runs(runs, cells)
    # Each level of thinning holds up to one batch's worth of values.
    held = size if size == runs else size * (2 + np.log(runs / size) / np.log(_THINNING))
    return 8.0 * cells * (float(held) + levels + 4)


def exact(values: Floats, levels: Sequence[float], threads: int) -> Statistics:
    runs, cells = values.shape
    found = np.empty((2 + len(levels), cells))

    def describe(part: slice) -> None:
        ordered = _sorted(values[:, part].T)
        mean, squares = _moments(ordered)
        found[0, part], found[1, part] = mean, _deviation(squares, runs)
        found[2:, part] = _quantiles(lambda rank: ordered[:, rank], runs, levels)

    for_each_slice(describe, cells, runs, threads)
    return Statistics(found, 0.0)


def digest(values: Floats, first: int, size: int, threads: int) -> Digest:
    """The digest of the batch that starts at run `first`. A last batch short of `size` is not thinned."""
    runs, cells = values.shape
    picked = _thinned(first // size) if runs == size else slice(None)
    found = Digest(runs, np.empty(cells), np.empty(cells), np.empty((cells, len(range(runs)[picked]))))

    def describe(part: slice) -> None:
        ordered = _sorted(values[:, part].T)
        found.mean[part], found.squares[part] = _moments(ordered)
        found.kept[part] = ordered[:, picked]

    for_each_slice(describe, cells, runs, threads)
    return found


class Accumulator:
    """Takes the digests of consecutive batches, in order."""

    def __init__(self, cells: int, threads: int) -> None:
        self._cells, self._threads = cells, threads
        self._runs = 0
        self._mean, self._squares = np.zeros(cells), np.zeros(cells)
        # Sorted values, by the number of runs that each stands for.
        self._kept: dict[int, list[Floats]] = {}
        self._misplaced = 0

    def add(self, batch: Digest) -> None:
        # Chan, Golub and LeVeque's update, which does not cancel as sums of squares do.
        shift, share = batch.mean - self._mean, batch.runs / (self._runs + batch.runs)
        self._squares += batch.squares + shift * (shift * (self._runs * share))
        self._mean += shift * share
        self._runs += batch.runs
        self._keep(batch.kept, batch.runs // batch.kept.shape[1])

    def _keep(self, kept: Floats, weight: int) -> None:
        self._misplaced += weight // 2
        peers = self._kept.setdefault(weight, [])
        peers.append(kept)
        if len(peers) < _THINNING:
            return
        picked = _thinned(self._runs // (_THINNING * weight * kept.shape[1]))

        def merge(part: slice) -> None:
            kept[part] = _sorted(np.concatenate([peer[part] for peer in peers], axis=1))[:, picked]

        for_each_slice(merge, self._cells, _THINNING * kept.shape[1], self._threads)
        peers.clear()
        self._keep(kept, weight * _THINNING)

    def statistics(self, levels: Sequence[float]) -> Statistics:
        found = np.empty((2 + len(levels), self._cells))
        found[0], found[1] = self._mean, _deviation(self._squares, self._runs)
        pieces = [(weight, kept) for weight, peers in self._kept.items() for kept in peers]
        weights = np.concatenate([np.full(kept.shape[1], weight) for weight, kept in pieces])

        def describe(part: slice) -> None:
            values = np.concatenate([kept[part] for _, kept in pieces], axis=1)
            order = values.argsort(axis=1, kind="stable")
            passed, cell = weights[order].cumsum(axis=1), np.arange(len(values))
            found[2:, part] = _quantiles(
                lambda rank: values[cell, order[cell, (passed <= rank).sum(axis=1)]], self._runs, levels
            )

        for_each_slice(describe, self._cells, len(weights), self._threads)
        return Statistics(found, self._misplaced / (self._runs - 1))


def for_each_slice(work: Callable[[slice], None], cells: int, depth: int, threads: int) -> None:
    """Call `work` on slices of the cells, each of which has `depth` values."""
    parts = spans(0, cells, max(1, _SLICE_VALUES // depth))

    def several(group: slice) -> None:
        for part in parts[group]:
            work(part)

    for_each(several, spans(0, len(parts), 16), threads)


def _thinned(turn: int) -> slice:
    # The second and the third of each four take turns, so that their errors tend to cancel.
    return slice(1 + turn % 2, None, _THINNING)


def _sorted(values: Floats) -> Floats:
    """A copy with each row in order."""
    rows = np.array(values, order="C")
    least = rows.min(axis=1, keepdims=True)
    if rows.shape[1] >= 256 and (rows.max(axis=1, keepdims=True) - least < 2**16).all():
        steps = (rows - least).astype(np.uint16)
        if (steps + least == rows).all():
            # Counts take NumPy's radix sort, which is several times quicker.
            steps.sort(axis=1, kind="stable")
            np.add(steps, least, out=rows)
            return rows
    rows.sort(axis=1)
    return rows


def _moments(ordered: Floats) -> tuple[Floats, Floats]:
    # Measured from the median, a cell that never varies has exactly its value and no spread.
    middle = ordered[:, ordered.shape[1] // 2]
    deviations = ordered - middle[:, None]
    offset = deviations.mean(axis=1)
    deviations -= offset[:, None]
    return middle + offset, np.square(deviations, out=deviations).sum(axis=1)


def _deviation(squares: Floats, runs: int) -> Floats:
    return np.sqrt(squares / (runs - 1)) if runs > 1 else np.full_like(squares, np.nan)


def _quantiles(ranked: Callable[[int], Floats], runs: int, levels: Sequence[float]) -> list[Floats]:
    """Linear between order statistics, as in NumPy and R."""
    found = []
    for level in levels:
        rank, fraction = divmod(level * (runs - 1), 1)
        below = ranked(int(rank))
        found.append(below + fraction * (ranked(int(rank) + 1) - below) if fraction else below)
    return found
