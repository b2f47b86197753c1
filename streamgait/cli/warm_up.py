"""Compile the kernels now, on all cores, as when an image is built.

They are kept in STREAMGAIT_CACHE or the user's cache folder, and hold for this kind of processor.
"""

import argparse
import logging

from streamgait.errors import StreamgaitError

log = logging.getLogger(__name__)

SENSORS = ("force", "imu", "markers")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sensor",
        action="append",
        choices=SENSORS,
        help="only what the default model needs for this; may be repeated (default: all)",
    )


def execute(arguments: argparse.Namespace) -> int:
    from contextlib import closing

    from streamgait.analysis.settings import Analysis
    from streamgait.engine import Engine
    from streamgait.kernels import jit
    from streamgait.live import warm_up
    from streamgait.live.compilers import Compilers

    if not jit.CACHE_FOLDER:
        raise StreamgaitError("there is no folder to keep kernels in; set STREAMGAIT_CACHE to one")
    engine, steps = Engine(analysis=Analysis(ahead_ms=0)), set(warm_up.STEPS)
    if arguments.sensor:
        layouts = (warm_up.LAYOUTS[sensor] for sensor in arguments.sensor)
        steps = {step for channels in layouts for step in warm_up.steps_for(engine, channels)}
    with closing(Compilers()) as compilers:
        compilers.begin(steps, caller_helps=True)
        compilers.finish(steps)
    log.info("the kernels are ready in %s", jit.CACHE_FOLDER)
    return 0
