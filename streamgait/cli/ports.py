"""List the serial ports, and on request say what each sends."""

import argparse
import logging

from streamgait.cli import options

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ports", nargs="*", metavar="PORT", help="probe just these")
    parser.add_argument(
        "--probe", action="store_true", help="open each port and listen; this resets some boards"
    )
    parser.add_argument("--baud", type=options.count, help="default: try the usual rates")


def execute(arguments: argparse.Namespace) -> int:
    from serial.tools.list_ports import comports

    from streamgait.live.probe import BAUD_RATES, probe
    from streamgait.views.tables import show

    found = {port.device: port.description for port in sorted(comports())}
    rows = [{"port": name, "description": found.get(name)} for name in arguments.ports or found]
    if not rows:
        log.info("no serial ports; is the device plugged in?")
        return 0
    if arguments.probe or arguments.ports:
        rates = [arguments.baud] if arguments.baud else BAUD_RATES
        rows = [row | probe(str(row["port"]), rates) for row in rows]
    show(rows)
    return 0
