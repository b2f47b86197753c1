"""Arrays in memory as a recording, named and checked like a file's columns."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from streamgait.channels import AXES
from streamgait.errors import DataError
from streamgait.naming import Hints, assign
from streamgait.naming.spellings import TIME_UNITS, unit_of_step, with_axis
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.samples import Block, Floats


def open_arrays(arrays: Mapping[str, ArrayLike], hints: Hints) -> Recording:
    """An array of three columns is a vector. Arrays that name no channel are ignored."""
    columns: dict[str, ArrayLike] = {}
    for key in arrays:
        array = np.asarray(arrays[key])
        if array.ndim == 2 and array.shape[1] == 3:
            columns |= {with_axis(str(key), axis): array[:, at] for at, axis in enumerate(AXES)}
        else:
            columns[str(key)] = array
    names = list(columns)
    found = assign(names, hints)

    def table(wanted: Sequence[int]) -> Floats:
        return Block.from_columns({names[at]: columns[names[at]] for at in wanted}).values

    if found.clock is not None:
        ticks = table([found.clock, *found.channels])[:, 0]
        if np.asarray(columns[names[found.clock]]).dtype.kind in "mM":
            stamps = np.asarray(columns[names[found.clock]])
            times_s = (stamps - stamps[:1]) / np.timedelta64(1, "s")
        else:
            step = float(np.median(np.diff(ticks))) if len(ticks) > 1 else 0.01
            if (unit := found.clock_unit or unit_of_step(step)) not in TIME_UNITS:
                raise DataError("the unit of time is open; name the array 'time [ms]' or the like")
            times_s = (ticks - ticks[:1]) * TIME_UNITS[unit]
    elif hints.rate_hz:
        times_s = np.arange(len(table(list(found.channels)))) / hints.rate_hz
    else:
        raise DataError("the arrays have no time; add one named 'time', or give rate_hz")

    def chunks(wanted: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        if len(times_s):
            yield times_s, table(wanted)

    return assemble(Path("walker"), "arrays", names, chunks, hints)
