"""Sum up each walk: cadence, speed, distance, stride phases, variability and DFA.

Strides that differ from the foot's median by more than 10% and more than three robust standard
deviations count as pauses or turns, and are left out.
"""

import argparse
import logging
from pathlib import Path
from typing import Any

from streamgait.cli import options
from streamgait.errors import UsageError

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument(
        "--ts",
        type=Path,
        metavar="OUT",
        help="also write all of one walk's strides in PhysioNet's 13-column .ts layout",
    )
    options.add_model(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    import json
    import sys
    from dataclasses import asdict

    from streamgait.analysis.settings import Analysis
    from streamgait.analysis.summary import stride_series, summarise
    from streamgait.batch import Job, Outcome, run_jobs
    from streamgait.events import Event, Stride
    from streamgait.recordings import find_recordings
    from streamgait.views.tables import print_table
    from streamgait.whole_files import write_whole

    hints = options.hints_from(arguments)
    files = find_recordings(arguments.files, hints=hints)
    if arguments.ts:
        options.refuse_to_overwrite(
            arguments.ts,
            *files,
            *(Path(file).with_suffix(".ts") for file in files),
            kind="stride series",
        )
        if files[1:]:
            raise UsageError("--ts takes one walk")
    strides: list[Event] = []
    status = 0
    for item in run_jobs(
        [Job(file, arguments.model, hints, Analysis(symmetry=False)) for file in files]
    ):
        if not isinstance(item, Outcome):
            strides += [event for event in item if isinstance(event, Stride)]
            continue
        for note in item.notes:
            log.info("%s: %s", item.source, note)
        if arguments.ts and strides and not item.error:  # First, since a reader may leave early.
            series = "".join(f"{line}\n" for line in stride_series(strides))
            write_whole(arguments.ts, series.encode())
        if item.error or not strides:
            log.error("%s", item.error or f"{item.source}: no whole stride was found")
            status = 1
        elif sys.stdout.isatty():
            print_table(
                _by_measure([asdict(summary) for summary in summarise(strides)]), strides[0].device
            )
        else:
            for summary in summarise(strides):
                print(json.dumps({"device": strides[0].device, **asdict(summary)}))
        strides = []
    return status


def _by_measure(summaries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def cell(value: Any) -> Any:
        return (
            "{mean_s:.3f} ± {sd_s:.3f} s (CV {cv_percent:.1f}%)".format(**value)
            if isinstance(value, dict)
            else value
        )

    return [
        {
            "": name.replace("_", " "),
            **{own["side"] or "foot": cell(own[name]) for own in summaries},
        }
        for name in list(summaries[0])[1:]
    ]
