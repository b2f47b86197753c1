"""Each row's time: from a clock in any unit, a date and time, a counter, or the rate."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

from streamgait.errors import DataError
from streamgait.naming import Assignment
from streamgait.naming.spellings import TIME_UNITS, unit_of_step
from streamgait.recordings.text.rows import Rows, note
from streamgait.samples import Floats

DAY_S = 86_400
_STAMP = r"^(.*?)[ T_]*(\d{1,2}):(\d\d):(\d\d)(?:[.,:](\d+))? *([AaPp][Mm])?(.*)$"


class Timeline:
    """Reads one pass over a table. Times count from its first row."""

    def __init__(
        self, columns: Assignment, rate_hz: float | None, stated_hz: float | None, notes: list[str]
    ) -> None:
        self._column = columns.counter if columns.clock is None else columns.clock
        self._is_clock, self._unit = columns.clock is not None, columns.clock_unit
        self._rate_hz, self._notes = rate_hz or stated_hz, notes
        self._tick_s: float | None = None
        self._count = 0
        self._first = self._last = self._carry = np.nan
        self._day: tuple[str, int] | None = None

    def read(self, rows: Rows) -> tuple[Rows, Floats]:
        """The rows that have a time, and those times."""
        if self._column is not None:
            ticks = self._ticks(rows, self._column)
            if not (timed := np.isfinite(ticks)).all():
                if rows.frame[~timed].notna().any(axis=None):
                    filled = rows.frame.notna().any(axis=1).to_numpy()
                    place = rows.place(int((filled & ~timed).argmax()))
                    note(self._notes, f"rows without a time are left out, such as {place}")
                rows, ticks = rows.keep(timed), ticks[timed]
            if not len(ticks):
                return rows, ticks
            if self._tick_s is None:
                self._first, self._last, self._carry = ticks[0], ticks[0], 0.0
                self._tick_s = self._choose_tick(np.diff(ticks))
            if self._tick_s:
                elapsed_s = (self._unwrap(rows, ticks) - self._first) * self._tick_s
                return rows, elapsed_s.round(6) if abs(self._first) > 1e8 else elapsed_s
        self._count += len(rows.frame)
        return rows, np.arange(self._count - len(rows.frame), self._count) / self._rate(
            "has no time"
        )

    def _rate(self, complaint: str) -> float:
        if not self._rate_hz:
            raise DataError(f"the table {complaint} and states no rate; give one with --rate HZ")
        return self._rate_hz

    def _choose_tick(self, steps: Floats) -> float:
        """The length of one tick, or 0 if the column is of no use."""
        if not self._is_clock:
            return 1 / self._rate("has only a counter")
        if len(steps) and np.mean(steps == 0) > 0.25:
            self._rate("has times too coarse to tell its rows apart,")
            note(self._notes, "the time column is too coarse, so the rate is used")
            return 0.0
        if self._unit in TIME_UNITS:
            return TIME_UNITS[self._unit]
        step = float(np.median(np.abs(steps))) if len(steps) else 0.01
        if step == 1 and self._rate_hz:
            return 1 / self._rate_hz
        if self._unit or not (unit := unit_of_step(step)):
            raise DataError(
                f"the time column advances by {step:g} {self._unit or 'a row'}, which leaves its "
                "unit open; state it with --unit time=ms, or for a counter give --rate HZ"
            )
        note(self._notes, f"time is in {unit}, going by its steps")
        return TIME_UNITS[unit]

    def _unwrap(self, rows: Rows, ticks: Floats) -> Floats:
        """Undo the overflow of a counter or a clock, and refuse any other step back."""
        steps = np.diff(ticks, prepend=self._last)
        carries = np.zeros(len(ticks))
        for row in np.flatnonzero(steps < 0):
            before = ticks[row] - steps[row]
            sizes = (2**16, 2**32) if self._is_clock else (2**8, 2**16, 2**32)
            size = next((size for size in sizes if size > before), 0)
            size = DAY_S if self._day and not self._day[0] else size
            if not 0 < (steps[row] + size) * (self._tick_s or 0) < min(1, size / 8):
                raise DataError(
                    f"{rows.place(int(row))}: time runs backwards, from {before:.15g} to "
                    f"{ticks[row]:.15g}; sort the rows, or split the file there"
                )
            carries[row] = size
        carries = self._carry + carries.cumsum()
        self._last, self._carry = ticks[-1], carries[-1]
        return np.asarray(ticks + carries)

    def _ticks(self, rows: Rows, column: int) -> Floats:
        cells = rows.frame[column]
        if cells.dtype.kind in "fiu" or ":" not in str(cells.get(cells.first_valid_index())):
            return rows.column(column)
        self._unit = "s"
        text = cells.astype("string").str.strip()
        if str(text.dropna().iloc[0])[4:5] == "-":
            stamps = pd.to_datetime(
                text.str.replace(",", "."), format="ISO8601", utc=True, errors="coerce"
            )
            ticks = (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
        else:
            ticks = self._local_times(text.str.extract(_STAMP))
        if (bad := np.isnan(ticks) & (text.fillna("") != "").to_numpy(bool)).any():
            row = int(bad.argmax())
            raise DataError(f"{rows.place(row)}: {text.iloc[row][:40]!r} is not a date and time")
        return ticks

    def _local_times(self, parts: pd.DataFrame) -> Floats:
        hours, minutes, whole = (parts[at].astype(float).to_numpy() for at in (1, 2, 3))
        half = parts[5].fillna("").str.lower().to_numpy()
        hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
        fraction = ("0." + parts[4].fillna("0")).astype(float).to_numpy()
        dates = [str(date) for date in parts[0].dropna().unique()] or [""]
        self._day = self._day or (dates[0], 0)
        days = dict([self._day])
        for before, date in pairwise([self._day[0], *dates]):
            days.setdefault(date, days[before] + _days_between(before, date))
        self._day = dates[-1], days[dates[-1]]
        day = parts[0].map(days).astype(float).to_numpy()
        ticks: Floats = day * DAY_S + hours * 3600 + minutes * 60 + whole + fraction
        return ticks


def _days_between(before: str, after: str) -> int:
    """Whether the day or the month comes first, the nearer reading is meant."""
    if before == after:
        return 0
    spans = []
    with warnings.catch_warnings(action="ignore"):
        for dayfirst in (True, False):
            start, stop = (
                pd.to_datetime(d, dayfirst=dayfirst, errors="coerce") for d in (before, after)
            )
            spans += [(stop - start).days] if pd.notna(start) and pd.notna(stop) else []
    if not spans:
        raise DataError(f"the date changes from {before!r} to {after!r}; write it as 2024-01-31")
    return min(spans, key=abs)
