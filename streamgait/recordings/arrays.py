"""Arrays in memory as a recording, named and checked like a file's columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait._util.conversion import NARROW_TIMES, as_array, as_floats, elapsed_s, resolution
from streamgait.channels import AXES
from streamgait.errors import DataError, UsageError
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_clock, with_axis
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table
from streamgait.samples import Block

Arrays = dict[str, NDArray[Any]]

SLOWEST_HZ = 1.0
"""Milliseconds taken for seconds give this rate at 1 kHz, and a lower one below."""
EARLIEST_EPOCH = 1e9
"""A time since 1970 is at least this large in any unit."""
RATE_TOLERANCE = 0.05
"""The share by which a sensor's true rate may differ from its nominal one."""


def open_arrays(source: object, hints: Hints) -> Recording:
    """An array of three columns is a vector. Arrays that name no channel are ignored."""
    columns: Arrays = {}
    for name, array in _named(source):
        if array.ndim == 2 and array.shape[1] == 3:
            columns |= {with_axis(name, axis): array[:, at] for at, axis in enumerate(AXES)}
        else:
            columns[name] = array
    if not _clocks(columns, hints):
        columns |= _index_of(source, columns, hints)
    if not _clocks(columns, hints) and (dates := _sole_dates(columns, hints.rate_hz)):
        hints = replace(hints, channels={**hints.channels, "time": [dates]})
    clocks = _clocks(columns, hints)
    for name in clocks[:1]:
        columns[name] = _sound_clock(name, columns[name], hints.rate_hz)
    names = list(columns)
    dated = {at for at, name in enumerate(names) if columns[name].dtype.kind in "mM"}

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        arrays = {names[at]: columns[names[at]] for at in wanted}
        arrays |= {names[at]: elapsed_s(arrays[names[at]]) for at in dated.intersection(wanted)}
        yield Chunk(Block.from_columns(arrays).values)

    recording = assemble(Table(Path("walker"), "arrays", names, chunks, dated=dated), hints)
    if clocks and recording.rate_hz <= SLOWEST_HZ:
        raise DataError(
            f"going by {clocks[0]!r}, samples lie {1 / recording.rate_hz:g} s apart, too far to "
            "see steps; if its unit is another, say so, as in hints=Hints(units={'time': 'ms'})"
        )
    return recording


def _named(source: Any) -> list[tuple[str, NDArray[Any]]]:
    """Columns without names are numbered from 1, as in a file without a header."""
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


def _clocks(columns: Arrays, hints: Hints) -> list[str]:
    if wanted := hints.columns("time"):
        numbered = {str(number): name for number, name in enumerate(columns, 1)}
        return [name for name in (wanted[0], numbered.get(wanted[0])) if name and name in columns]
    return [name for name in columns if guess_clock(name) is not None]


def _index_of(source: object, columns: Arrays, hints: Hints) -> Arrays:
    """A data frame's index as a last column, if it holds dates or is named as a time."""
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
        return {name: array} if _keeps_pace(array, hints.rate_hz) else {}
    return {name: array} if guess_clock(name) is not None and not hints.rate_hz else {}


def _sole_dates(columns: Arrays, rate_hz: float | None) -> str | None:
    """The one column of dates or durations is the clock, whatever its name."""
    names = [name for name, array in columns.items() if array.dtype.kind in "mM"]
    return names[0] if len(names) == 1 and _keeps_pace(columns[names[0]], rate_hz) else None


def _keeps_pace(dates: NDArray[Any], rate_hz: float | None) -> bool:
    """Dates that nothing calls the time yield to a stated rate, unless they agree with it."""
    if dates.ndim != 1 or len(dates) < 2:
        return False
    if not rate_hz:
        return True
    steps_s = np.diff(elapsed_s(dates))
    return bool((steps_s > 0).all() and abs(np.median(steps_s) * rate_hz - 1) <= RATE_TOLERANCE)


def _sound_clock(name: str, ticks: NDArray[Any], rate_hz: float | None) -> NDArray[Any]:
    """Times since 1970 as float32 have lost their digits. Given a rate, samples are counted."""
    if ticks.ndim != 1 or not resolution(ticks) or not (np.abs(ticks) >= EARLIEST_EPOCH).any():
        return ticks
    if 2 * len(np.unique(ticks)) > len(ticks):  # large ticks of a small unit, which still advance
        return ticks
    if rate_hz:
        return np.zeros(len(ticks))
    raise DataError(
        f"as {ticks.dtype}, the times in {name!r} can only advance in steps of "
        f"{resolution(ticks):g}; give rate_hz, or {NARROW_TIMES}"
    )
