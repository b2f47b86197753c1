"""Text: a table with any separator, encoding and header, or lines as a device prints them."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError
from streamgait.naming.header import split
from streamgait.recordings.assemble import Chunk, Table, assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.text.dialects import with_dialect
from streamgait.recordings.text.layout import Layout, NoTableError, sniff
from streamgait.recordings.text.printed import is_printed, is_unlike_a_table, open_printed
from streamgait.recordings.text.rows import read_rows
from streamgait.recordings.text.source import TextSource
from streamgait.recordings.text.stamps import is_stamp


def open_text(path: Path, hints: Hints) -> Recording:
    """What fails as a table may yet be a device's lines. If not, the table's complaint stands."""
    source = TextSource(path, hints.encoding)
    if is_unlike_a_table(source):
        return open_printed(source, hints)
    try:
        lines = source.head()
        layout = with_dialect(sniff(lines))
        if not is_printed(source, layout.has_header):
            return _open_table(source, lines, layout, hints)
    except DataError as error:
        if isinstance(error, UnnamedError | NoTableError):
            with contextlib.suppress(DataError):
                return open_printed(TextSource(path, hints.encoding), hints)
        raise
    return open_printed(source, hints)


def _open_table(source: TextSource, lines: list[str], layout: Layout, hints: Hints) -> Recording:
    first_row = split(lines[layout.first_line], layout.separator)
    dated = {column for column, cell in enumerate(first_row) if is_stamp(cell)}

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        return (Chunk(rows.numbers(columns), rows.place) for rows in read_rows(source, layout))

    table = Table(
        source.path,
        layout.format,
        layout.names,
        chunks,
        layout.rate_hz,
        dated=dated,
        remarks=source.remarks,
    )
    return assemble(table, hints)
