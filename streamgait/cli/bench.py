"""Measure delay, latency and device capacity on this machine.

A synthetic walker goes through the real decoder, clock and engine. The delay is the model's own
wait after a true strike. Events can be held at the start, while units are found. The last figure is
how far behind the packets then fall, with as many devices as fill half a core. The transport's cost
is not included, and the walker says nothing of accuracy.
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
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the latencies, and p99 against the load, to a .png, .svg or .pdf file",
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

    if arguments.plot:
        options.check_picture(arguments.plot)
    print(hardware(), file=sys.stderr)
    cases = (("force", 300.0), ("imu", 100.0), ("markers", 100.0))
    seconds, packet_s = max(arguments.seconds, 10), arguments.packet_ms / 1000
    timings = [
        gauge(sensor, rate_hz, seconds, arguments.wire, packet_s, bool(arguments.plot))
        for sensor, rate_hz in cases
    ]
    show([own.row for own in timings])
    if arguments.plot:
        from streamgait.views.figures import save_timings

        curves = {str(t.row["sensor"]): (t.latencies_ms, t.p99_ms_by_devices) for t in timings}
        save_timings(curves, arguments.plot)
    return 0
