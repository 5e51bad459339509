"""The serial numbers that spreadsheets use for dates."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

# Excel counts days from here, for dates after the 29 February 1900 that it wrongly includes.
_EPOCH = datetime.datetime(1899, 12, 30)


def excel_date(serial: float) -> datetime.datetime | None:
    """Return the date and time of a serial number, or None unless it lies from March 1900 to the year 9999."""
    return _EPOCH + datetime.timedelta(seconds=round(serial * 86_400)) if 61 <= serial <= 2_958_465 else None


def looks_like_excel_dates(times: Sequence[float]) -> bool:
    """Say whether every time could be the serial number of a date between 1927 and 2119."""
    return all(10_000 <= time < 80_000 for time in times)
