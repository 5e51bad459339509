"""Flat tables that are made a few rows at a time, and their CSV, Parquet and pandas forms."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._base.extras import require
from compartc._base.files import StrPath, extension, replacing

Positions = NDArray[np.intp]
Texts = NDArray[np.bytes_]

STREAMED = ("csv", "parquet")
# Cells written at a time: few enough for Ctrl-C and for memory, and enough for a Parquet row group.
_CSV_CELLS = 2**17
_PARQUET_CELLS = 2**21


class Part(NamedTuple):
    """Neighbouring columns. Where rows repeat a few values, `picks` says which each row has."""

    # (rows or distinct values, columns)
    values: NDArray[Any]
    picks: Positions | None = None

    @property
    def filled(self) -> NDArray[Any]:
        return self.values if self.picks is None else self.values[self.picks]


class Sheet(NamedTuple):
    header: Sequence[str]
    length: int
    # The cells of the rows with these numbers, which increase.
    parts: Callable[[Positions], list[Part]]

    def pieces(self, cells: int) -> Iterator[list[Part]]:
        rows = max(1, cells // len(self.header))
        for first in range(0, self.length, rows):
            yield self.parts(np.arange(first, min(first + rows, self.length)))


def repeated(values: NDArray[Any], picks: Positions) -> Part:
    """The part whose rows are `values[picks]`, holding only the stretch of values that they use."""
    least = picks.min()
    used = values[least : picks.max() + 1]
    return Part(used.reshape(len(used), -1), picks - least)


def write_sheets(path: StrPath, sheets: Iterable[Sheet], facts: Mapping[str, Any]) -> None:
    """Write sheets with one header as one file. Parquet keeps `facts` in its metadata."""
    form = extension(path, STREAMED)
    with replacing(path) as scratch, scratch.open("wb") as file:
        if form == "csv":
            file.writelines(csv_pieces(sheets))
        else:
            _write_parquet(file, sheets, facts)


def to_frame(sheet: Sheet) -> Any:
    pandas = require("pandas", "tables", "a data frame")
    frames = [pandas.DataFrame(part.filled) for part in sheet.parts(np.arange(sheet.length))]
    return pandas.concat(frames, axis=1).set_axis(list(sheet.header), axis=1)


def _write_parquet(file: Any, sheets: Iterable[Sheet], facts: Mapping[str, Any]) -> None:
    parquet, arrow = (require(module, "tables", "Parquet") for module in ("pyarrow.parquet", "pyarrow"))
    writer = None
    try:
        for sheet in sheets:
            for parts in sheet.pieces(_PARQUET_CELLS):
                arrays = [arrow.array(column, from_pandas=True) for part in parts for column in part.filled.T]
                table = arrow.table(arrays, names=list(sheet.header), metadata={"compartc": json.dumps(facts)})
                writer = writer or parquet.ParquetWriter(file, table.schema)
                writer.write_table(table)
    finally:
        if writer:
            writer.close()


def csv_pieces(sheets: Iterable[Sheet]) -> Iterator[bytes]:
    """CSV in UTF-8. Each number has the fewest digits that read back as the same number."""
    for position, sheet in enumerate(sheets):
        if position == 0:
            yield b",".join(map(_quoted, sheet.header)) + b"\n"
        for parts in sheet.pieces(_CSV_CELLS):
            # Cells are padded to one width with zero bytes, which no text holds, so NumPy can join them.
            lines = np.concatenate([_padded(part) for part in parts], axis=1)
            lines[:, -1] = ord("\n")
            yield lines.tobytes().translate(None, b"\0")


def _padded(part: Part) -> NDArray[np.uint8]:
    texts = _texts(part.values)
    cells = np.empty(texts.shape, [("text", texts.dtype), ("comma", "S1")])
    cells["text"], cells["comma"] = texts, b","
    rows = cells.view(np.uint8).reshape(len(cells), -1)
    return rows if part.picks is None else rows.take(part.picks, axis=0)


def _texts(values: NDArray[Any]) -> Texts:
    if values.dtype.kind not in "fi":
        return np.array([_quoted(str(value)) for value in values.flat]).reshape(values.shape)
    whole = (values == np.floor(values)) & (np.abs(values) < 2**53)
    if whole.all():
        return _whole_texts(values.astype(np.int64))
    present = ~whole & ~np.isnan(values)
    texts = np.zeros(values.shape, "S24")
    texts[present] = list(map(repr, values[present].tolist()))
    if whole.any():
        texts[whole] = _whole_texts(values[whole].astype(np.int64))
    return texts


def _whole_texts(numbers: NDArray[np.int64]) -> Texts:
    least, most = int(numbers.min()), int(numbers.max())
    if 2 * (most - least) < numbers.size:
        return np.array(list(map(str, range(least, most + 1))), "S").take(numbers - least)
    return np.array(list(map(str, numbers.ravel().tolist())), "S").reshape(numbers.shape)


def _quoted(text: str) -> bytes:
    from compartc._document.spreadsheet import escape_cell

    text = escape_cell(text)
    return ('"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text).encode()
