"""Watch a simulated walker, live. Needs no device, broker or data.

firmware-sim sends its force and toe markers over a real port, and `run` reads them.
"""

import argparse
import subprocess
import sys

from streamgait.cli import options, run
from streamgait.errors import StreamgaitError

AHEAD_MS = 100
"""The demo's default for `--ahead` when a live view is shown, so that the view includes the phase
and the strike forecasts."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=options.positive, help="how long to walk (default: until Ctrl-C)"
    )
    run.add_outputs(parser)
    options.add_prediction(parser.add_argument)


def execute(arguments: argparse.Namespace) -> int:
    from streamgait.cli.session import run_session

    target = "pty" if sys.platform == "linux" else "tcp://127.0.0.1:0"
    command = [sys.executable, "-m", "firmware_sim", "--to", target, "--wire", "binary"]
    command += ["--sensors", "force,markers", "--packet-ms", "10"]
    command += ["--seconds", str(arguments.seconds)] if arguments.seconds else []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as simulator:
        try:
            if not (port := simulator.stdout.readline().strip() if simulator.stdout else ""):
                raise StreamgaitError("the simulator did not start")
            run.configure(parser := argparse.ArgumentParser())
            settings = parser.parse_args([f"walker={port}", "--model", "insole", "--no-reconnect"])
            vars(settings).update(vars(arguments), seconds=None)
            if arguments.web or (sys.stdout.isatty() and not (arguments.to or arguments.only)):
                settings.ahead = AHEAD_MS if arguments.ahead is None else arguments.ahead
                settings.phase = arguments.phase or 0
            return run_session(settings)
        finally:
            simulator.terminate()
