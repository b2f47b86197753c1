"""Arrays in memory as a recording, named and checked like a file's columns."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from streamgait.channels import AXES
from streamgait.naming import Hints
from streamgait.naming.spellings import with_axis
from streamgait.recordings.assemble import Chunk, Table, assemble
from streamgait.recordings.recording import Recording
from streamgait.samples import Block


def open_arrays(arrays: Mapping[str, ArrayLike], hints: Hints) -> Recording:
    """An array of three columns is a vector. Arrays that name no channel are ignored."""
    columns: dict[str, ArrayLike] = {}
    dated = set()
    for key in arrays:
        array = np.asarray(arrays[key])
        if array.ndim == 2 and array.shape[1] == 3:
            columns |= {with_axis(str(key), axis): array[:, at] for at, axis in enumerate(AXES)}
        elif array.dtype.kind in "mM":
            dated.add(len(columns))
            columns[str(key)] = (array - array[:1]) / np.timedelta64(1, "s")
        else:
            columns[str(key)] = array
    names = list(columns)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        yield Chunk(Block.from_columns({names[at]: columns[names[at]] for at in wanted}).values)

    return assemble(Table(Path("walker"), "arrays", names, chunks, dated=dated), hints)
