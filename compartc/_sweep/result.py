"""The result of `sweep`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import UsageError, suggestion
from compartc._base.extras import require
from compartc._base.files import StrPath
from compartc._document.blocks import Block, Cell, Note, Paragraph, Table
from compartc._document.result import Result
from compartc._model.expression import Floats
from compartc._sweep.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 200


@dataclass(frozen=True, eq=False)
class Sweep(Result):
    """Quantities over a grid. `sweep["R0"]` is an array with an axis for each name in `axes`, in order.

    It is NaN where the quantity is undefined. `remarks` has text arrays of the same shape, which say why, or
    what else a reader should know of a value, and are empty elsewhere.
    """

    axes: Mapping[str, Floats]
    values: Mapping[str, Floats]
    remarks: Mapping[str, NDArray[np.object_]]
    notes: tuple[str, ...]
    _evaluation: Evaluation

    @classmethod
    def _of(cls, evaluation: Evaluation) -> Sweep:
        return cls(evaluation.job.axes, evaluation.values, evaluation.remarks, evaluation.notes, evaluation)

    def __getitem__(self, name: str) -> Floats:
        """A quantity's array, or the values along an axis."""
        known = {**self.axes, **self.values}
        if name not in known:
            raise UsageError._of("E804", f"the sweep has no `{name}`", hint=suggestion(str(name), known))
        return known[name]

    def plot(self, path: StrPath | None = None) -> Figure:
        """Curves over one name, or level sets over two, with the line R0 = 1. Saved if `path` is given."""
        from compartc._sweep.plotting import plot

        return plot(self._evaluation, path)

    def to_pandas(self) -> Any:
        """A data frame with the rows and columns of the CSV file."""
        return require("pandas", "tables", "a data frame").DataFrame(dict(self._columns()))

    def to_dict(self) -> dict[str, Any]:
        remarks = [
            {
                "of": name,
                "at": {n: axis[k] for (n, axis), k in zip(self.axes.items(), at, strict=True)},
                "remark": texts[*at],
            }
            for name, texts in self.remarks.items()
            for at in np.argwhere(texts != "")
        ]
        return {
            "axes": {name: axis.tolist() for name, axis in self.axes.items()},
            "values": {name: np.where(np.isnan(own), None, own).tolist() for name, own in self.values.items()},  # type: ignore[call-overload]
            "remarks": remarks,
            "notes": list(self.notes),
        }

    def _columns(self) -> list[tuple[str, NDArray[Any]]]:
        """Return the heading and the cells of each column of the flat table, which has a row for each point."""
        count = math.prod(map(len, self.axes.values()))
        columns = [
            *self._evaluation.job.values(np.arange(count)).items(),
            *((n, v.ravel()) for n, v in self.values.items()),
        ]
        texts = [own.ravel() for own in self.remarks.values()]
        if any(own.any() for own in texts):
            joined = ["; ".join(dict.fromkeys(filter(None, row))) for row in zip(*texts, strict=True)]
            columns.append(("remark", np.array(joined, dtype=object)))
        return columns

    def _table(self, rows: slice) -> Table:
        columns = self._columns()
        cells: list[list[Cell]] = [[None if x != x else x for x in own[rows].tolist()] for _, own in columns]
        return Table([name for name, _ in columns], list(zip(*cells, strict=True)))

    def _csv_blocks(self) -> list[Block]:
        return [self._table(slice(None))]

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._table(slice(_ROWS_SHOWN))]
        if (count := math.prod(map(len, self.axes.values()))) > _ROWS_SHOWN:
            blocks.append(
                Paragraph(f"These are the first {_ROWS_SHOWN} of {count:,} rows; CSV and JSON have them all.")
            )
            for name, texts in self.remarks.items():
                common = Counter(filter(None, texts.ravel())).most_common(3)
                blocks += [Note(f"`{name}` at {times:,} points: {text}.") for text, times in common]
        return [*blocks, *map(Note, self.notes)]
