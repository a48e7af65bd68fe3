"""A column of times, as numbers or as timestamps, in seconds."""

import re
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from bsk_envs.maths.arrays import Floats
from bsk_envs.support.delimited import Columns, to_number

_SECONDS_PER = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SECONDS_PER |= {"millis": 1e-3, "milliseconds": 1e-3, "minutes": 60.0, "hours": 3600.0}
_SECONDS_PER |= dict.fromkeys(("day", "days", "jd", "mjd"), 86_400.0)
_DATE_FORMS = {
    r"\d{4}-\d{3}T": ["%Y-%jT"],
    r"\d{4}/\d\d?/\d\d? ": ["%Y/%m/%d "],
    r"\d\d?\.\d\d?\.\d{4} ": ["%d.%m.%Y "],
    r"\d\d?/\d\d?/\d{4} ": ["%m/%d/%Y ", "%d/%m/%Y "],
    r"\d\d? [A-Za-z]{3} \d{4} ": ["%d %b %Y "],
    r"\d\d?:\d\d:": [""],
}
Times = tuple[Floats, datetime | None]
"""Seconds from the first row, and that row's date if the file gives one."""


def read_times(table: Columns, heading: str = "") -> Times:
    """The times in a table's first column. A number's unit is in `heading`, or else seconds."""
    if np.isnan(to_number(table.cells[0][0])):
        return _from_timestamps(table)
    values = table.numbers(0)
    words = re.findall(r"[^\W\d_]+", heading.lower())
    unit = next((_SECONDS_PER[word] for word in words if word in _SECONDS_PER), 1.0)
    if unit == 1 and values[0] > 1e11:  # no date in seconds: Unix time in ms, µs or ns
        unit = 1000.0 ** -(np.log10(values[0] / 1e8) // 3)
    # Doubles hold Unix time to a microsecond; what lies below that is rounding.
    return np.round((values - values[0]) * unit, 6 if abs(values[0]) > 1e6 else 9), None


def _from_timestamps(table: Columns) -> Times:
    cells = pd.Series([cell.strip() for cell in table.cells[0]], dtype=object)
    first, readings = cells[0], []
    if re.search(r",|UTC$", first):
        cells = cells.str.replace(", ", " ").str.replace(",", ".").str.removesuffix(" UTC")
    dates = [
        form for start in _DATE_FORMS if re.match(start, cells[0]) for form in _DATE_FORMS[start]
    ]
    for date in dates or (None,):
        stamps = _parse(cells, date)
        if not stamps.isna().any():
            seconds = (stamps - stamps[0]).dt.total_seconds().to_numpy(copy=True)
            readings.append((seconds, stamps[0].floor("us").to_pydatetime().astimezone(UTC)))
    if not readings:
        row = int(stamps.isna().argmax())
        raise table.fault(
            row, f"'{cells[row]:.40}' is no time; give seconds, or a date as 2030-01-31T12:00:00."
        )
    seconds, epoch = readings[0]
    if not np.array_equal(seconds, readings[-1][0]):
        raise table.fault(0, f"'{first}' may have the day or the month first; write 2030-01-31.")
    return seconds, epoch if dates != [""] and epoch == readings[-1][1] else None


def _parse(cells: pd.Series, date: str | None) -> pd.Series:
    """Each cell in the first form that fits it, since a file may mix them; else not-a-time."""
    clocks = ("%H:%M:%S.%f", "%H:%M:%S", "%I:%M:%S.%f %p", "%I:%M:%S %p", "%H:%M")
    forms = [f"{'%Y-%jT' if date is None else date}{clock}" for clock in clocks]
    if date in (None, "%Y-%jT"):
        forms = ["ISO8601", *forms] if date is None else [*forms, "ISO8601"]
    stamps = pd.Series(pd.NaT, cells.index, "datetime64[ns, UTC]")
    for form in forms:
        left = cells[stamps.isna()]
        left = left if form == "ISO8601" else left.str.removesuffix("Z")
        parsed = pd.to_datetime(left, format=form, errors="coerce", utc=True)
        stamps[left.index] = parsed.where(parsed.dt.year.between(1700, 2250))
    return stamps
