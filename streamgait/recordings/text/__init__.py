"""Delimited text: one reader for any separator, encoding and header."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from streamgait.naming import Hints, assign
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.text.dialects import with_dialect
from streamgait.recordings.text.layout import sniff
from streamgait.recordings.text.rows import read_rows
from streamgait.recordings.text.source import TextSource
from streamgait.recordings.text.timeline import Timeline
from streamgait.samples import Floats


def open_text(path: Path, hints: Hints) -> Recording:
    source = TextSource(path, hints.encoding)
    layout = with_dialect(sniff(source.head()))
    assignment = assign(layout.names, hints)
    notes = list(source.notes)

    def chunks(columns: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        timeline = Timeline(assignment, hints.rate_hz, layout.rate_hz, notes)
        for rows in read_rows(source, layout, notes):
            rows, times_s = timeline.read(rows)
            if len(times_s):
                yield times_s, rows.numbers(columns)

    recording = assemble(path, layout.format, layout.names, chunks, hints)
    notes += recording.notes
    recording.notes = notes  # Reading on may add to them.
    return recording
