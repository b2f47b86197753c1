"""Reads text files: a table with any separator, encoding and header, or a device's printed lines.

`source` gives a file's characters. `layout` finds the table in them, `dialects` adds what a maker's
format leaves unsaid, and `rows` parses the numbers. Three kinds of file are not one plain table:
`vicon` reads Nexus's sections, `grids` reads pressure grids, and `printed` reads a saved log of a
stream.
"""

import contextlib

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Table
from streamgait.recordings.text.dialects import with_dialect
from streamgait.recordings.text.grids import grid_table
from streamgait.recordings.text.layout import NoTableError, find_layout
from streamgait.recordings.text.printed import is_printed, is_unlike_a_table, open_printed
from streamgait.recordings.text.rows import table_of
from streamgait.recordings.text.source import TextSource
from streamgait.recordings.text.vicon import is_vicon, open_vicon


def open_text(source: TextSource, hints: Hints) -> Recording:
    """Open a text file with the reader that suits it.

    Text that fails as a table is tried as printed lines. If that fails too, the table's error is
    raised.
    """
    if is_unlike_a_table(source):
        return open_printed(source, hints)
    lines = source.head()
    if is_vicon(lines):
        return open_vicon(source, hints)
    if grid := grid_table(source, lines):
        return assemble(grid, hints)
    try:
        layout = with_dialect(find_layout(lines))
        if not is_printed(source, layout.has_header):
            return assemble(table_of(source, layout), hints)
    except (UnnamedError, NoTableError):
        with contextlib.suppress(DataError):
            return open_printed(source.reopened(), hints)
        raise
    return open_printed(source, hints)


def read_table(source: TextSource) -> Table:
    """Read a text file as a plain table, without mapping its columns to channels."""
    return table_of(source, with_dialect(find_layout(source.head())))
