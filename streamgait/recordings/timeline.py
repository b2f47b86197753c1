"""A table's rows with their times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.clocks import Stamped, StepBackError
from streamgait.intake.columns import Columns, clocks_among, fineness
from streamgait.intake.timing import Timing
from streamgait.naming import Hints
from streamgait.naming.assign import choose_clock, clock_unit
from streamgait.naming.spellings import is_counter
from streamgait.recordings.table import Table


class Timeline:
    """`start_s` is the first row's time on the table's own clock, once a row is read, or NaN."""

    def __init__(self, table: Table, hints: Hints, columns: Columns | None = None) -> None:
        columns = columns or _clock_only(table, hints)
        self.rate_hz = table.rate_hz if table.evenly else hints.rate_hz or table.rate_hz
        self.start_s = math.nan
        self._table = table
        self._columns = replace(
            columns,
            ticks=None if table.evenly else columns.ticks,
            clock_unit="s" if columns.ticks in table.dated else columns.clock_unit,
        )

    def rows(self, wanted: Sequence[int]) -> Iterator[Stamped]:
        table, columns = self._table, self._columns
        timing = Timing(columns, self.rate_hz, table.remarks, recorded=True)
        ticks = [] if columns.ticks is None else [columns.ticks]
        for chunk in table.chunks([*ticks, *wanted] or [0]):
            values, rows = chunk.values, np.arange(len(chunk.values))
            if ticks and not (timed := np.isfinite(values[:, 0])).all():
                if (lost := ~timed & np.isfinite(values).any(axis=1)).any():
                    text = "rows without a time are left out, such as"
                    place = chunk.place(int(lost.argmax()))
                    table.remarks.note("time", f"{text} {place}", key="untimed")
                values, rows = values[timed], rows[timed]
            own = np.ascontiguousarray(values[:, len(ticks) :][:, : len(wanted)], np.float64)
            try:
                stamped = timing.place(values[:, 0], own, math.nan) if len(rows) else None
            except StepBackError as error:
                place = chunk.place(rows[min(error.row, len(rows) - 1)])
                raise DataError(f"{place}: {error}") from None
            if stamped:
                self._note_start(timing)
                yield stamped
        if stamped := timing.flush():
            self._note_start(timing)
            yield stamped

    def _note_start(self, timing: Timing) -> None:
        if timing.device_clock and timing.follows_a_clock:
            self.start_s = timing.device_clock.start_s


def advancing(table: Table) -> dict[int, float]:
    """How often each of its clocks advances, where there is a choice between them or a rate."""
    clocks = [] if table.evenly else clocks_among(table.names)
    if not (clocks[1:] or (clocks and table.rate_hz)):
        return {}
    return dict(zip(clocks, fineness(table.sample(clocks)), strict=True))


def _clock_only(table: Table, hints: Hints) -> Columns:
    names = table.names
    if (clock := choose_clock(names, hints, advancing(table))) is not None:
        return Columns(names, {}, clock, True, clock_unit(names[clock], hints))
    counter = next((at for at, name in enumerate(names) if is_counter(name)), None)
    return Columns(names, {}, counter, False, "")
