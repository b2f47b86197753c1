"""Several tables of one recording as one, at the times of the first."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.clocks import Stamped
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_clock, is_counter
from streamgait.recordings.recording import naming_file
from streamgait.recordings.table import Chunk, Table
from streamgait.recordings.timeline import Timeline
from streamgait.samples import Floats

REACH_PERIODS, REACH_S = 1.5, 0.025
"""A time is filled in from samples within the longer of these. Beyond, the value is missing."""
APART_S = 60.0
"""Sensors of one recording start within this long of each other."""
UNEQUAL_SHARE = 0.02
"""Tables without clocks whose lengths differ by more cannot be of one rate."""


def joined(lead: Table, others: Sequence[Table], hints: Hints, aligned: bool = False) -> Table:
    """The others' columns follow the lead's, but for their clocks and counters.

    Tables without clocks must be of one length, unless they are known to be `aligned`.
    """
    extra = [
        (other, at)
        for other in others
        for at, name in enumerate(other.names)
        if guess_clock(name) is None and not is_counter(name)
    ]
    for other in (other for other in others if other.remarks is not lead.remarks):
        other.remarks.follow(lead.remarks.add)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        sources = [
            (lead, at) if at < len(lead.names) else extra[at - len(lead.names)] for at in columns
        ]

        def share_of(table: Table) -> tuple[list[int], list[int]]:
            places = [place for place, source in enumerate(sources) if source[0] is table]
            return places, [sources[place][1] for place in places]

        places, wanted = share_of(lead)
        if len(places) == len(columns):
            yield from lead.chunks(columns)
            return
        timeline, end_s = Timeline(lead, hints), 0.0
        followers = [
            (_Follower(o, hints, own[1]), own[0]) for o in others if (own := share_of(o))[0]
        ]
        for times_s, own_values in timeline.rows(wanted):
            values = np.empty((len(times_s), len(columns)))
            values[:, places], end_s = own_values, times_s.item(-1)
            for follower, its_places in followers:
                values[:, its_places] = follower.at(times_s, timeline.start_s)
            yield Chunk(values, lambda _: "one of its files")
        for follower, _ in () if aligned else followers:
            follower.check_length(end_s)

    names = [*lead.names, *(other.names[at] for other, at in extra)]
    return replace(lead, names=names, chunks=chunks)


class _Follower:
    """Reads a table only as far as the times that are asked for."""

    def __init__(self, table: Table, hints: Hints, columns: Sequence[int]) -> None:
        self._table, self._timeline = table, Timeline(table, hints)
        self._rows = self._timeline.rows(columns)
        self._kept: Stamped = np.empty(0), np.empty((0, len(columns)))
        self._offset_s = self._reach_s = math.nan
        self._has_clock = False

    def at(self, times_s: Floats, lead_start_s: float) -> Floats:
        """Its values at times that count from the lead's first row."""
        if math.isnan(self._offset_s):
            self._begin(lead_start_s)
        times_s = times_s - self._offset_s
        while self._kept[0][-1] < times_s[-1] and self._read_on(times_s[0]):
            pass
        own_s, values = self._kept
        after = np.searchsorted(own_s, times_s).clip(max=len(own_s) - 1)
        away_s = np.minimum(abs(own_s[after] - times_s), abs(own_s[(after - 1).clip(0)] - times_s))
        filled = np.column_stack([np.interp(times_s, own_s, column) for column in values.T])
        filled[away_s > self._reach_s] = np.nan
        return filled

    def check_length(self, lead_end_s: float) -> None:
        while not self._has_clock and self._read_on(math.inf):
            pass
        if not self._has_clock and not math.isclose(
            self._kept[0][-1], lead_end_s, rel_tol=UNEQUAL_SHARE
        ):
            self._table.remarks.warn(
                "time",
                f"{self._table.path.name} has no clock and another number of rows, so it may not "
                "line up with the rest; export the files with their times",
            )

    def _begin(self, lead_start_s: float) -> None:
        name = self._table.path.name
        if not self._read_on(0.0) or len(self._kept[0]) < 2:
            raise DataError(f"{name} holds no samples")
        offset_s = self._timeline.start_s - lead_start_s
        self._has_clock = not math.isnan(offset_s)
        self._offset_s = round(offset_s, 6) if self._has_clock else 0.0
        self._reach_s = max(REACH_PERIODS * float(np.median(np.diff(self._kept[0]))), REACH_S)
        if abs(self._offset_s) > APART_S:
            raise DataError(
                f"{name} starts {abs(offset_s):.0f} s apart from the rest, so they are not one "
                "recording; name a clock that they share with --channel time=COLUMN"
            )

    def _read_on(self, needed_from_s: float) -> bool:
        with naming_file(self._table.path.name):
            stamped = next(self._rows, None)
        if stamped:
            start = max(int(np.searchsorted(self._kept[0], needed_from_s)) - 1, 0)
            times_s, values = (kept[start:] for kept in self._kept)
            self._kept = np.concatenate([times_s, stamped[0]]), np.vstack([values, stamped[1]])
        return stamped is not None
