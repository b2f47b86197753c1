"""Text: a table with any separator, encoding and header, or lines as a device prints them."""

import contextlib

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Table
from streamgait.recordings.text.dialects import with_dialect
from streamgait.recordings.text.grids import grid_table
from streamgait.recordings.text.layout import NoTableError, sniff
from streamgait.recordings.text.printed import is_printed, is_unlike_a_table, open_printed
from streamgait.recordings.text.rows import table_of
from streamgait.recordings.text.source import TextSource
from streamgait.recordings.text.vicon import is_vicon, open_vicon


def open_text(source: TextSource, hints: Hints) -> Recording:
    """What fails as a table may yet be a device's lines. If not, the table's complaint stands."""
    if is_unlike_a_table(source):
        return open_printed(source, hints)
    lines = source.head()
    if is_vicon(lines):
        return open_vicon(source, hints)
    if grid := grid_table(source, lines):
        return assemble(grid, hints)
    try:
        layout = with_dialect(sniff(lines))
        if not is_printed(source, layout.has_header):
            return assemble(table_of(source, layout), hints)
    except (UnnamedError, NoTableError):
        with contextlib.suppress(DataError):
            return open_printed(source.afresh(), hints)
        raise
    return open_printed(source, hints)


def read_table(source: TextSource) -> Table:
    return table_of(source, with_dialect(sniff(source.head())))
