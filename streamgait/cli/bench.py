"""Measure delay, latency and device capacity on this machine.

A synthetic walker goes through the real decoder, clock and engine. The delay is the model's own
wait after a true strike. The transport's cost is not included, and the walker says nothing of
accuracy.
"""

import argparse
import contextlib
import os
import platform
import sys
from pathlib import Path

from streamgait.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=options.positive,
        default=120.0,
        help="of walking for each sensor (default: 120)",
    )
    parser.add_argument(
        "--packet-ms",
        type=options.positive,
        default=40.0,
        metavar="MS",
        help="time in one packet (default: 40)",
    )
    parser.add_argument(
        "--wire", choices=("json", "binary", "text"), default="json", help="default: json"
    )


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].partition("\n")[0]
    software = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {software}"


def execute(arguments: argparse.Namespace) -> int:
    from firmware_sim.gauge import gauge
    from streamgait.views.formatting import show

    print(hardware(), file=sys.stderr)
    cases = (("force", 300.0), ("imu", 100.0), ("markers", 100.0))
    show(
        [
            gauge(*case, max(arguments.seconds, 10), arguments.wire, arguments.packet_ms / 1000)
            for case in cases
        ]
    )
    return 0
