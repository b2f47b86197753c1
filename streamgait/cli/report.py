"""Write one self-contained HTML page about a walk."""

import argparse
from pathlib import Path

from streamgait.cli import options
from streamgait.errors import UsageError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a recording, or left=FILE right=FILE"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.html", help="the page to write"
    )
    options.add_analysis(parser, events=False)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    from streamgait._util.atomic_write import write_atomically
    from streamgait.recordings import find_recordings, open_recording
    from streamgait.views.report import render_report

    hints = options.hints_from(arguments)
    source, *others = find_recordings(arguments.files, hints=hints)
    if others:
        raise UsageError("a report is of one walk; for a file a foot, give left=FILE right=FILE")
    recording = open_recording(source, hints)
    options.refuse_to_overwrite(arguments.output, recording.path, kind="report")
    page = render_report(recording, arguments.model, options.analysis_from(arguments))
    write_atomically(arguments.output, page.encode(errors="replace"))
    return 0
