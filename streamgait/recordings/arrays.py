"""Opens arrays in memory as a recording, whose columns are recognised and checked like a file's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait._util.conversion import (
    FLOAT32_TIMES_ADVICE,
    as_array,
    as_floats,
    elapsed_s,
    resolution,
)
from streamgait.channels import AXES
from streamgait.errors import DataError, UsageError
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_clock, with_axis
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table
from streamgait.samples import Block

Arrays = dict[str, NDArray[Any]]

MIN_RATE_HZ = 1.0
"""Times that give this rate or less are refused, as their unit is probably wrong. Milliseconds
taken for seconds give 1 Hz if the true rate is 1 kHz, and less if it is lower."""
MIN_EPOCH_TIME = 1e9
"""A time that counts from 1970 is at least this large, whatever its unit."""
RATE_TOLERANCE = 0.05
"""The share by which a sensor's true rate may differ from its nominal one."""


def open_arrays(source: object, hints: Hints) -> Recording:
    """Open a data frame, a mapping of arrays, a block or a single array as a recording.

    A named array of three columns is a vector's x, y and z. An array whose name is not recognised
    as a channel is ignored.
    """
    columns: Arrays = {}
    for name, array in _named_columns(source):
        if array.ndim == 2 and array.shape[1] == 3:
            columns |= {with_axis(name, axis): array[:, at] for at, axis in enumerate(AXES)}
        else:
            columns[name] = array
    if not _clock_names(columns, hints):
        columns |= _index_of(source, columns, hints)
    if not _clock_names(columns, hints) and (dates := _only_date_column(columns, hints.rate_hz)):
        hints = replace(hints, channels={**hints.channels, "time": [dates]})
    clocks = _clock_names(columns, hints)
    for name in clocks[:1]:
        columns[name] = _checked_clock(name, columns[name], hints.rate_hz)
    names = list(columns)
    date_columns = {at for at, name in enumerate(names) if columns[name].dtype.kind in "mM"}

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        arrays = {names[at]: columns[names[at]] for at in wanted}
        arrays |= {
            names[at]: elapsed_s(arrays[names[at]]) for at in date_columns.intersection(wanted)
        }
        yield Chunk(Block.from_columns(arrays).values)

    recording = assemble(
        Table(Path("walker"), "arrays", names, chunks, date_columns=date_columns), hints
    )
    if clocks and recording.rate_hz <= MIN_RATE_HZ:
        raise DataError(
            f"going by {clocks[0]!r}, samples lie {1 / recording.rate_hz:g} s apart, too far to "
            "see steps; if its unit is another, say so, as in hints=Hints(units={'time': 'ms'})"
        )
    return recording


def _named_columns(source: Any) -> list[tuple[str, NDArray[Any]]]:
    """The source's arrays with their names. Unnamed columns are numbered from 1, as in a file."""
    if isinstance(source, Block):
        clock = [] if source.times_s is None else [("time [s]", source.times_s)]
        return [*zip(source.channels, source.values.T, strict=True), *clock]
    if fields := getattr(getattr(source, "dtype", None), "names", None):
        return [(name, as_array(source[name])) for name in fields]
    if getattr(source, "ndim", None) == 1 and isinstance(getattr(source, "name", None), str):
        return [(source.name, as_array(source))]
    if hasattr(source, "items") and getattr(source, "ndim", None) != 1:
        return [(str(key), as_array(values)) for key, values in source.items()]
    array = as_array(source)
    if array.ndim not in (1, 2) or array.dtype.kind in "SU":
        raise UsageError(
            f"cannot take samples from this {type(source).__name__}; pass a path, a data frame, "
            "arrays by name as in {'left_force': array}, or one array with a row a sample"
        )
    array = as_floats(array)
    if array.ndim == 2 and array.shape[1] > len(array) > 0:
        raise DataError(f"an array needs a row a sample, but has shape {array.shape}; transpose it")
    return [(str(number), column) for number, column in enumerate(np.atleast_2d(array.T), 1)]


def _clock_names(columns: Arrays, hints: Hints) -> list[str]:
    """The columns that may hold the time: the one that the hints give, or any named like a time."""
    if wanted := hints.columns("time"):
        numbered = {str(number): name for number, name in enumerate(columns, 1)}
        return [name for name in (wanted[0], numbered.get(wanted[0])) if name and name in columns]
    return [name for name in columns if guess_clock(name) is not None]


def _index_of(source: object, columns: Arrays, hints: Hints) -> Arrays:
    """A data frame's index as one more column, if it can serve as the time. Otherwise no column."""
    index = getattr(source, "index", None)
    if (
        index is None
        or not hasattr(index, "dtype")
        or (name := str(index.name or "index")) in columns
    ):
        return {}
    array = as_array(index)
    if name in hints.columns("time"):
        return {name: array}
    if array.dtype.kind in "mM":
        return {name: array} if _can_be_the_time(array, hints.rate_hz) else {}
    return {name: array} if guess_clock(name) is not None and not hints.rate_hz else {}


def _only_date_column(columns: Arrays, rate_hz: float | None) -> str | None:
    """The name of the only column of dates or durations, if it can serve as the time."""
    names = [name for name, array in columns.items() if array.dtype.kind in "mM"]
    return names[0] if len(names) == 1 and _can_be_the_time(columns[names[0]], rate_hz) else None


def _can_be_the_time(dates: NDArray[Any], rate_hz: float | None) -> bool:
    """Whether dates that are not named as the time can be used for it.

    If the user has stated a rate, they can only if they agree with that rate.
    """
    if dates.ndim != 1 or len(dates) < 2:
        return False
    if not rate_hz:
        return True
    steps_s = np.diff(elapsed_s(dates))
    return bool((steps_s > 0).all() and abs(np.median(steps_s) * rate_hz - 1) <= RATE_TOLERANCE)


def _checked_clock(name: str, ticks: NDArray[Any], rate_hz: float | None) -> NDArray[Any]:
    """The times as they are, unless they count from 1970 and have lost their digits in float32.

    Such times are refused. If a rate is given, they are replaced by zeros instead, so that the
    samples are timed by counting them.
    """
    if ticks.ndim != 1 or not resolution(ticks) or not (np.abs(ticks) >= MIN_EPOCH_TIME).any():
        return ticks
    if 2 * len(np.unique(ticks)) > len(ticks):  # They are large, but most still advance.
        return ticks
    if rate_hz:
        return np.zeros(len(ticks))
    raise DataError(
        f"as {ticks.dtype}, the times in {name!r} can only advance in steps of "
        f"{resolution(ticks):g}; give rate_hz, or {FLOAT32_TIMES_ADVICE}"
    )
