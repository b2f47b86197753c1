"""The `firmware-sim` command."""

import argparse
import math
from collections.abc import Sequence

from streamgait.cli import options
from streamgait.cli.main import guarded

WIRES = (
    "text, json, binary, witmotion, witmotion-ble, xsens, ximu3, ximu3-text, osc, sensor-logger, "
    "phyphox, dot"
)
FORMS = "sentences, counts, tuples, hashes, teleplot, log, objects"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="firmware-sim",
        description="Play a recording, or a synthetic walker, as a device would send it.",
        epilog="example: firmware-sim --to - | streamgait run -",
    )
    positive, share = options.positive, options.share
    add = parser.add_argument
    add("recording", nargs="?", metavar="RECORDING", help="by default, a synthetic walker")
    add(
        "--to",
        required=True,
        metavar="TARGET",
        help="pty, pty:LINK, tcp://HOST:PORT to listen, tcp+connect://HOST:PORT, udp://HOST:PORT, "
        "http://HOST:PORT[/PATH], lsl://NAME, ble://NAME on a virtual link, "
        "mqtt[s]://HOST[:PORT][/TOPIC], or -",
    )
    add(
        "--wire",
        metavar="FORMAT",
        help=f"{WIRES}, or as tutorials print: {FORMS} (default: json over MQTT and HTTP, "
        "binary over Bluetooth, else text)",
    )
    add(
        "--wiring",
        choices=("divider", "pull-up", "switch"),
        help="read the force through an FSR, one on a pull-up, or a foot switch",
    )
    add(
        "--devices",
        type=options.count,
        default=1,
        metavar="N",
        help="how many devices (default: 1)",
    )
    add("--name", help="the device's name (default: the recording's, or walker)")
    add("--seconds", type=positive, default=math.inf, help="stop after this much of the walk")
    add(
        "--speed",
        type=options.non_negative,
        default=1.0,
        help="times real time; 0 is as fast as possible",
    )
    add(
        "--packet-ms",
        type=positive,
        default=20.0,
        metavar="MS",
        help="time in one packet (default: 20)",
    )
    add(
        "--sensors",
        metavar="LIST",
        help="the walker's: force, imu, markers (default: to suit the format)",
    )
    add(
        "--adc-bits",
        type=int,
        choices=range(4, 17),
        metavar="BITS",
        help="round as a converter of 4 to 16 bits",
    )
    add("--seed", type=options.seed, default=0, help="for the walker and the faults (default: 0)")
    add = parser.add_argument_group("faults").add_argument
    add("--loss", type=share, default=0.0, metavar="SHARE", help="of frames that never arrive")
    add("--corrupt", type=share, default=0.0, metavar="SHARE", help="of frames with a wrong byte")
    add("--duplicate", type=share, default=0.0, metavar="SHARE", help="of packets sent twice")
    add(
        "--reorder", type=share, default=0.0, metavar="SHARE", help="of packets sent after the next"
    )
    add(
        "--jitter-ms",
        type=positive,
        default=0.0,
        metavar="MS",
        help="mean random delay of a packet",
    )
    add(
        "--drift-ppm",
        type=float,
        default=0.0,
        metavar="PPM",
        help="how fast the device's clock runs",
    )
    add(
        "--reboot-every",
        type=positive,
        default=math.inf,
        metavar="S",
        help="fall silent for 1 s and restart the clock",
    )
    add(
        "--disconnect-every",
        type=positive,
        default=math.inf,
        metavar="S",
        help="pull the plug for 1 s",
    )
    options.add_hints(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    from firmware_sim.play import simulate

    return guarded("firmware-sim", lambda: simulate(arguments))
