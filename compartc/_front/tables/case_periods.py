"""Decides which period each count in a table covers, and warns where the table leaves that in doubt."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compartc._base.errors import Diagnostic
from compartc._front.tables.matching import CellPosition
from compartc._front.tables.text_table import TextTable
from compartc._model.expression import Floats
from compartc._model.points import Ints

if TYPE_CHECKING:
    from compartc._front.tables.case_data import DataOptions

# Calendar months, and the last week of a year of 52, differ in length by less than this factor.
_IRREGULAR = 1.4


class Periods(NamedTuple):
    """For each row: its own time, the time at which the model is observed, and the time from which a count runs."""

    dated: Floats
    ends: Floats
    # It is None for an observation that does not read `incidence`.
    begins: Floats | None


def count_periods(
    name: str, times: Floats, rows: Ints, options: DataOptions, sheet: TextTable, places: list[CellPosition]
) -> tuple[Periods, str]:
    """Return the periods of the counts of the observation `name`, and a sentence that describes them.

    `times` are all the times in the table. `rows` says at which of them there is a count, and `places` where.
    """
    dated, start, at_end = times[rows], options.start, options.dated_at == "end"
    period = options.periods.get(name, options.periods.get(None))
    usual = float(np.median(np.diff(times))) if len(times) > 1 else None

    def warn(row: int, message: str, hint: str) -> None:
        place = places[row]
        sheet.warnings.append(Diagnostic("W901", f"row {place.row.line}: {message}", sheet.span(*place), hint))

    if period is not None:
        begins, ends = (dated - period, dated) if at_end else (dated, dated + period)
        covered = f"Each covers a time of {period:.6g} that {'ends' if at_end else 'starts'} at its row's time."
    elif at_end:
        begins, ends = np.concatenate([[start], times])[rows], dated
        covered = "Each covers the time since the previous row" + (
            ", and the first the time since the start." if rows[0] == 0 else "."
        )
    elif usual is None:
        raise sheet.error("E902", "one row does not show how long its period is", *places[0], "give --period")
    else:
        begins, ends = dated, np.concatenate([times[1:], [times[-1] + usual]])[rows]
        covered = "Each covers the time until the next row" + (
            f", and the last a time of {usual:.6g}." if rows[-1] == len(times) - 1 else "."
        )

    lengths = ends - begins
    if lengths[0] <= 1e-9 * abs(start) or begins[0] < start - 1e-3 * lengths[0]:
        message = f"the count of `{name}` covers a period that begins before the model starts"
        hint = "if a row is dated at the start of its period, give --dated-at start; "
        hint = hint * at_end + "start the model earlier, or leave the row out with --since"
        raise sheet.error("E902", message, *places[0], hint)
    if period is not None:
        if len(overlapping := np.flatnonzero(np.diff(dated) * _IRREGULAR < period)):
            message = f"the periods of `{name}` overlap, so its counts are not independent and intervals are too narrow"
            warn(overlapping[0] + 1, message, "keep only rows that are a whole period apart")
    elif usual and len(odd := np.flatnonzero((lengths > _IRREGULAR * usual) | (lengths * _IRREGULAR < usual))):
        message = f"this count of `{name}` is taken to cover a time of {lengths[odd[0]]:.6g}, but most rows are "
        message += f"{usual:.6g} apart" + (f"; {len(odd) - 1:,} more are like it" if len(odd) > 1 else "")
        hint = f"if each count covers {usual:.6g}, give --period {usual:.6g}; if the periods do differ, this is right"
        warn(odd[0], message, hint)
    elif usual and len(rows) > 2 and (spacing := float(np.median(np.diff(dated)))) > _IRREGULAR * usual:
        message = f"`{name}` is blank in most rows, and each count is taken to cover only a time of {usual:.6g}"
        warn(0, message, f"say what it covers, as in --period {name}={spacing:.6g}")
    return Periods(dated, ends, np.maximum(begins, start)), covered
