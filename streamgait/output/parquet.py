"""Writes events as Parquet, with the same columns as the CSV output and a type for each."""

import types
import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamgait._util.atomic_write import Append, atomic_file
from streamgait.errors import UsageError, require_extra
from streamgait.events import EVENT_TYPES, Event
from streamgait.output.lines import CSV_COLUMNS

SUFFIX = ".parquet"
GROUP_ROWS = 2**14
"""How many events are collected in memory before they are written as one row group."""
_METADATA = {b"streamgait": b"events"}
"""Stored in the schema, to mark a file as streamgait's own."""


def check_target(path: Path) -> None:
    """Raise an error if pyarrow is missing, or `path` holds data that streamgait did not write."""
    require_extra("formats", "pyarrow")
    if path.is_file() and path.stat().st_size and not _is_ours(path):
        raise UsageError(f"{path} holds something other than detected events; name another file")


@contextmanager
def parquet_file(path: Path, keep: bool = False) -> Iterator[Callable[[Sequence[Event]], None]]:
    """Yield a function that writes events. The file appears only when the `with` block ends.

    With `keep`, the new file starts with the events of the file that it replaces.
    """
    check_target(path)
    import pyarrow
    import pyarrow.parquet

    schema, waiting = _schema(), list[dict[str, Any]]()

    def write(events: Sequence[Event], min_rows: int = GROUP_ROWS) -> None:
        waiting.extend(event.to_dict() for event in events)
        if len(waiting) >= min_rows:
            writer.write_table(pyarrow.Table.from_pylist(waiting, schema))
            waiting.clear()

    with (
        atomic_file(path) as append,
        pyarrow.parquet.ParquetWriter(_AppendingFile(append), schema) as writer,
    ):
        if keep and path.is_file() and path.stat().st_size:
            with pyarrow.parquet.ParquetFile(path) as earlier:
                for batch in earlier.iter_batches(GROUP_ROWS):
                    writer.write_table(pyarrow.Table.from_pylist(batch.to_pylist(), schema))
        yield write
        write([], min_rows=1)


class _AppendingFile:
    """Presents an `Append` function as the file object that pyarrow writes to."""

    closed = False

    def __init__(self, append: Append) -> None:
        self.write = append


def _is_ours(path: Path) -> bool:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            metadata = pyarrow.parquet.read_schema(file).metadata or {}
            return bool(_METADATA.items() <= metadata.items())
    except (pyarrow.ArrowException, OSError):
        return False


def _schema() -> Any:
    import pyarrow

    kinds = {int: pyarrow.int64(), float: pyarrow.float64(), bool: pyarrow.bool_()}
    kinds[tuple] = pyarrow.list_(pyarrow.float64())
    hints = {k: hint for event in EVENT_TYPES for k, hint in typing.get_type_hints(event).items()}

    def kind_of(hint: Any) -> Any:
        hint = typing.get_args(hint)[0] if isinstance(hint, types.UnionType) else hint
        return kinds.get(typing.get_origin(hint) or hint, pyarrow.string())

    return pyarrow.schema([(name, kind_of(hints[name])) for name in CSV_COLUMNS], _METADATA)
