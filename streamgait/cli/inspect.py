"""Show what is understood of a recording, or of a few seconds of a live source.

That is its format, rate, duration, channels with their roles and units, gaps, the model that would
run, the steps found, and every remark.
"""

import argparse
import json
import sys
from typing import TYPE_CHECKING

from streamgait.cli import options, run

if TYPE_CHECKING:
    from streamgait.views.inspection import Inspection

MAX_LISTED = 10
"""The most gaps and faults that are listed on a terminal."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="SOURCE", help="a recording, or a source as for `run`")
    options.add_wire(add := parser.add_argument_group("live sources").add_argument)
    run.add_control_lines(add)
    add(
        "--seconds",
        type=options.positive,
        default=5.0,
        help="how long to listen once it sends; walk meanwhile (default: 5)",
    )
    options.add_model(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    from streamgait.live.pipeline import Pipeline
    from streamgait.live.sources import is_live
    from streamgait.recordings import open_recording
    from streamgait.views.inspection import inspect_live, inspect_recording

    source, model, hints = arguments.file, arguments.model, options.hints_from(arguments)
    if is_live(source):
        settings = {"wire": arguments.wire, "baud": arguments.baud, "reconnect": False}
        settings |= {"dtr": arguments.dtr, "rts": arguments.rts}
        pipeline = Pipeline(source, model=model, hints=hints, **settings)
        found = inspect_live(source, pipeline, arguments.seconds)
    else:
        found = [inspect_recording(open_recording(source, hints), model)]
    for inspection in found:
        _show(inspection)
    return 0 if any(inspection.channels for inspection in found) else 1


def _show(inspection: "Inspection") -> None:
    from dataclasses import asdict
    from pathlib import Path

    from streamgait.channels import parse_channel
    from streamgait.events import Gap, SensorFault
    from streamgait.views.formatting import in_words, print_table, remarks_to_show

    facts, breaks = inspection.facts, inspection.breaks
    channels = [
        {
            "column": column,
            "role": name.partition(" [")[0],
            "unit": parse_channel(name).unit or None,
        }
        for name, column in inspection.channels.items()
    ]
    notes = remarks_to_show(inspection.remarks) + inspection.limits
    if not sys.stdout.isatty():
        lists = {
            name: [e.to_dict() for e in breaks if isinstance(e, kind)]
            for name, kind in (("gaps", Gap), ("faults", SensorFault))
        }
        lists["remarks"] = [asdict(remark) for remark in inspection.remarks]
        print(json.dumps({**facts, "channels": channels, **lists, "notes": notes}))
        return
    gaps = sum(isinstance(event, Gap) for event in breaks)
    name = Path(facts["file"]).name or facts["file"]
    print_table([{**facts, "gaps": gaps, "faults": len(breaks) - gaps} | {"file": name}])
    if channels:
        print_table(channels)
    if remarks := notes + [in_words(event) for event in breaks[:MAX_LISTED]]:
        print_table([{"notes": remark} for remark in remarks])
