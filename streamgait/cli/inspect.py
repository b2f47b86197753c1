"""Show what is understood of a recording.

That is its format, rate, duration, channels with their roles and units, gaps, and the model that
would run.
"""

import argparse
import json
import sys

from streamgait.cli import options

MOST_LISTED = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    options.add_model(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    from streamgait.channels import parse_channel
    from streamgait.engine import Engine
    from streamgait.events import Gap, SensorFault
    from streamgait.offline import run_through
    from streamgait.recordings import open_recording
    from streamgait.views.tables import print_table
    from streamgait.views.words import in_words

    recording = open_recording(arguments.file, options.hints_from(arguments))
    engine = Engine(recording.name, model=arguments.model)
    breaks = [
        e
        for events in run_through(engine, recording)
        for e in events
        if isinstance(e, Gap | SensorFault)
    ]
    channels = [
        {
            "column": column,
            "role": name.partition(" [")[0],
            "unit": parse_channel(name).unit or None,
        }
        for name, column in recording.channels.items()
    ]
    facts = {
        "file": str(recording.path),
        "format": recording.format,
        "rate_hz": recording.rate_hz,
        "duration_s": round(engine.duration_s, 3),
        "model": ", ".join(dict.fromkeys(model.name for model in engine.models.values())),
        "labels": sum(map(len, recording.labels.times_s.values())),
    }
    notes = recording.notes + engine.notes
    if not sys.stdout.isatty():
        lists = {
            name: [e.to_dict() for e in breaks if isinstance(e, kind)]
            for name, kind in (("gaps", Gap), ("faults", SensorFault))
        }
        print(json.dumps({**facts, "channels": channels, **lists, "notes": notes}))
        return 0
    gaps = sum(isinstance(event, Gap) for event in breaks)
    print_table(
        [{**facts, "gaps": gaps, "faults": len(breaks) - gaps} | {"file": recording.path.name}]
    )
    print_table(channels)
    if remarks := notes + [in_words(event) for event in breaks[:MOST_LISTED]]:
        print_table([{"notes": remark} for remark in remarks])
    return 0
