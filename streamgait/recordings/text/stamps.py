"""Dates and times of day, in any of their spellings, as seconds."""

import re
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

from streamgait.errors import DataError
from streamgait.intake.clocks import DAY_S
from streamgait.samples import Floats

_STAMP = r"^(.*?)[ T_]*(\d{1,2}):(\d\d):(\d\d)(?:[.,:](\d+))? *([AaPp][Mm])?(.*)$"
_DOTTED, _COLONS = r"(?<=\dT\d\d)\.(\d\d)\.", r":\1:"  # as a file's name may hold them


def is_stamp(cell: str) -> bool:
    return re.match(_STAMP, _undotted(cell)) is not None


def _undotted(cell: str) -> str:
    return re.sub(_DOTTED, _COLONS, cell)


class Stamps:
    """Reads one pass over a column, in which the date may change."""

    def __init__(self) -> None:
        self._day: tuple[str, int] | None = None

    def seconds(self, text: "pd.Series[str]") -> Floats:
        """NaN for a cell that is no date and time."""
        if _undotted(first := next(filter(None, text))) != first:
            text = text.astype(object).map(_undotted).astype("string")
        if first[4:5] != "-":
            return self._local_times(text.str.extract(_STAMP))
        stamps = pd.to_datetime(
            text.str.replace(",", "."), format="ISO8601", utc=True, errors="coerce"
        )
        return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)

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
