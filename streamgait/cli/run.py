"""Detect live from ports, Bluetooth, the network, standard input or replayed recordings.

The wire format is recognised by itself. Ctrl-C flushes all output and ends with status 0.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from streamgait.cli import options
from streamgait.live.schemes import SINKS, SOURCES, forms


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help=f"/dev/ttyUSB0, COM3, {forms(SOURCES)}, -, or a recording; "
        "put NAME=, left= or right= before one to say whose it is",
    )
    add_outputs(parser)
    options.add_wire(add := parser.add_argument_group("sources").add_argument)
    add_control_lines(add)
    add(
        "--speed",
        type=options.non_negative,
        default=1.0,
        help="for recordings, times real time; 0 is as fast as possible",
    )
    add("--seconds", type=options.positive, help="stop after this long")
    add("--no-reconnect", action="store_true", help="end a source when its connection is lost")
    add(
        "--max-devices",
        type=options.count,
        default=2000,
        metavar="N",
        help="refuse any more (default: 2000)",
    )
    add(
        "--max-lag",
        type=options.positive,
        metavar="SECONDS",
        help="skip ahead, with a gap, rather than give events later than this (default: never)",
    )
    options.add_analysis(parser)
    options.add_hints(parser)


def add_control_lines(add: Callable[..., object]) -> None:
    for line in ("dtr", "rts"):
        add(
            f"--no-{line}",
            dest=line,
            action="store_false",
            help=f"keep a serial port's {line.upper()} line off; on, it holds some boards in reset",
        )


def add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--to",
        action="append",
        metavar="SINK",
        help=f"a .jsonl, .csv or .parquet file to add to, {forms(SINKS)}, or - for standard "
        "output, which is the default; may be repeated",
    )
    options.add_choice_of_events(add)
    add(
        "--cue-lead",
        type=options.non_negative,
        metavar="MS",
        help="to serial://, udp:// and osc://, send each strike forecast so long before its "
        "predicted instant, and not when it is made",
    )
    add(
        "--web",
        type=options.address,
        nargs="?",
        const=("127.0.0.1", 8350),
        metavar="[HOST:]PORT",
        help="serve a dashboard (default: 127.0.0.1:8350)",
    )
    add(
        "--record", type=Path, metavar="DIR", help="keep the raw samples, for `detect` to read back"
    )
    add("--metrics", type=options.address, metavar="[HOST:]PORT", help="serve Prometheus metrics")
    add(
        "--node",
        metavar="NAME",
        help="this process's name in its MQTT status topic, and its queue's in an amqp:// group",
    )


def execute(arguments: argparse.Namespace) -> int:
    from streamgait.cli.session import run_session

    return run_session(arguments)
