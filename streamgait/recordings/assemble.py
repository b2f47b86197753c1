"""From any format's table, through the intake, to a recording."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from streamgait.channels import MARKERS
from streamgait.errors import DataError
from streamgait.intake.clocks import StepBackError, rate_of
from streamgait.intake.columns import Columns, name_columns
from streamgait.intake.screen import Screen, Surveyed
from streamgait.intake.timing import Timing
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_channel, side_in
from streamgait.recordings.recording import Recording, stem_of
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats

SAMPLE_ROWS = 512
"""What a stream shows of columns whose names say nothing."""


@dataclass(frozen=True)
class Chunk:
    """Some rows of the columns that were asked for. `place` says where one stands in the file."""

    values: Floats
    place: Callable[[int], str] = lambda row: f"row {row + 1}"


@dataclass(frozen=True)
class Table:
    """What a reader makes of a file. Given columns, `chunks` yields them from the file's start.

    The rows of a format that samples `evenly` lie at `rate_hz`, whatever its columns or the user
    say. `up` is the vertical axis that it claims. The `dated` columns were dates or times of day,
    and come as seconds.
    """

    path: Path
    format: str
    names: Sequence[str]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    rate_hz: float | None = None
    evenly: bool = False
    up: str | None = None
    dated: Collection[int] = ()
    remarks: Remarks = field(default_factory=Remarks)


def assemble(table: Table, hints: Hints) -> Recording:
    """The table is read until its units are known, so that all its blocks name the same ones."""
    columns, surveyed = _columns(table, hints), Surveyed()
    rate_hz = table.rate_hz if table.evenly else hints.rate_hz or table.rate_hz
    screen = Screen(columns, hints, table.remarks, surveyed)
    first_s: Floats = np.empty(0)
    for times_s, values in _timed(table, columns, rate_hz):
        first_s = times_s if len(first_s) < 2 else first_s
        screen.survey(times_s, values)
        if screen.knows_units:
            break
    if not len(first_s):
        raise DataError("the file holds no samples")
    screen.end_survey()

    def blocks() -> Iterator[Block]:
        screen = Screen(columns, hints, table.remarks, surveyed)
        for stamped in _timed(table, columns, rate_hz):
            yield from screen.take(*stamped)
        yield from screen.flush()

    return Recording(
        table.path,
        stem_of(table.path),
        table.format,
        rate_hz if table.evenly and rate_hz else rate_of(first_s),
        {own: table.names[at] for own, at in zip(screen.names, columns.channels, strict=True)},
        blocks,
        table.remarks,
    )


def _columns(table: Table, hints: Hints) -> Columns:
    columns = name_columns(
        table.names, hints, table.remarks, lambda: _sample(table), _empty_markers(table)
    )
    columns = replace(columns, up=table.up, ticks=None if table.evenly else columns.ticks)
    if columns.ticks in table.dated:
        columns = replace(columns, clock_unit="s")
    return columns.as_filed(side_in(stem_of(table.path)), table.remarks)


def _timed(
    table: Table, columns: Columns, rate_hz: float | None
) -> Iterator[tuple[Floats, Floats]]:
    timing = Timing(columns, rate_hz, table.remarks, recorded=True)
    ticks = [] if columns.ticks is None else [columns.ticks]
    for chunk in table.chunks([*ticks, *columns.channels]):
        values, rows = chunk.values, np.arange(len(chunk.values))
        if ticks and not (timed := np.isfinite(values[:, 0])).all():
            if (lost := ~timed & np.isfinite(values).any(axis=1)).any():
                text = (
                    f"rows without a time are left out, such as {chunk.place(int(lost.argmax()))}"
                )
                table.remarks.note("time", text, key="untimed")
            values, rows = values[timed], rows[timed]
        channels = np.ascontiguousarray(values[:, len(ticks) :], np.float64)
        try:
            if len(rows) and (stamped := timing.place(values[:, 0], channels, math.nan)):
                yield stamped
        except StepBackError as error:
            raise DataError(
                f"{chunk.place(rows[min(error.row, len(rows) - 1)])}: {error}"
            ) from None
    if stamped := timing.flush():
        yield stamped


def _sample(table: Table) -> Floats:
    """The first rows. A column of words has no values."""

    def head(columns: Sequence[int]) -> Floats:
        chunk = next(table.chunks(columns), None)
        return chunk.values[:SAMPLE_ROWS] if chunk else np.empty((0, len(columns)))

    everything = range(len(table.names))
    try:
        return head(everything)
    except DataError:
        sample = np.full((SAMPLE_ROWS, len(everything)), np.nan)
    for column in everything if len(everything) <= 16 else ():
        try:
            values = head([column])[:, 0]
        except DataError:
            continue
        sample = sample[: len(values)]
        sample[:, column] = values
    return sample


def _empty_markers(table: Table) -> set[int]:
    """Marker columns that are mostly hidden, such as those worn only for the static trial."""
    guesses = {at: guess for at, name in enumerate(table.names) if (guess := guess_channel(name))}
    columns = [at for at, guess in guesses.items() if guess.channel.role in MARKERS]
    for chunk in table.chunks(columns) if columns else ():
        seen = (np.nan_to_num(chunk.values) != 0).mean(axis=0)
        return {at for at, share in zip(columns, seen, strict=True) if share <= 0.5 * seen.max()}
    return set()
