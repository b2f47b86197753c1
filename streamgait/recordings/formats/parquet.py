"""Parquet tables, read a batch at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamgait.errors import DataError, require_extra
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_clock
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table, row_locator
from streamgait.samples import Floats

BATCH_ROWS = 2**16
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def open_parquet(path: Path, hints: Hints) -> Recording:
    """Open a Parquet table.

    If no column is named like a time, its only column of dates or durations is the time. That is
    how a data frame's index is stored.
    """
    require_extra("formats", "pyarrow")
    with _reading(path) as file:
        fields = list(file.schema_arrow)
    names = [field.name for field in fields]
    date_columns = [at for at, field in enumerate(fields) if hasattr(field.type, "unit")]
    if len(date_columns) == 1 and all(guess_clock(name) is None for name in names):
        names[date_columns[0]] = "time" if "time" not in hints.channels else names[date_columns[0]]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        wanted = [fields[at].name for at in columns]
        with _reading(path) as file:
            done = 0
            for batch in file.iter_batches(BATCH_ROWS, columns=list(dict.fromkeys(wanted))):
                values = np.column_stack([_numbers(batch[name], name) for name in wanted])
                yield Chunk(values, row_locator("row", done))
                done += len(values)

    return assemble(Table(path, "Parquet", names, chunks, date_columns=date_columns), hints)


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    with path.open("rb") as file:
        try:
            yield pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        except (pyarrow.ArrowException, OSError) as error:
            reason = " ".join(str(error).split())
            raise DataError(f"not a readable Parquet file ({reason}); write it again") from error


def _numbers(column: Any, name: str) -> Floats:
    """An Arrow column as floats, with dates and durations in seconds."""
    import pyarrow

    try:
        per_second = _TICKS_PER_SECOND.get(getattr(column.type, "unit", "s"), 1)
        if hasattr(column.type, "unit"):
            column = column.cast(f"int{column.type.bit_width}")
        numbers: Floats = column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    except pyarrow.ArrowException:
        raise DataError(f"column {name!r} holds {column.type}, and no numbers") from None
    return numbers / per_second
