"""How near to its instant a timed cue comes back down the pty that the samples go up."""

import os
import select
import time
import tty
from typing import Any

import numpy as np

from benchmarks import driver
from benchmarks.common import Setting, table
from benchmarks.processes import RUN, listening
from firmware_sim.walker import Walker
from streamgait import Analysis, Engine, Pipeline

SECONDS, RATE_HZ, AHEAD_MS, LEAD_MS = 150, 300, 100, 30


def run(_: Setting) -> None:
    Pipeline("-", analysis=Analysis(ahead_ms=AHEAD_MS)).warm_up()
    table(f"A cue {LEAD_MS} ms before the strike, from its instant", [_timed_cues()])


def _timed_cues() -> dict[str, Any]:
    master, slave = os.openpty()
    tty.setraw(slave)
    port, lines = os.ttyname(slave), driver.script(0, SECONDS, 1 / RATE_HZ).messages
    options = ["--ahead", str(AHEAD_MS), "--cue-lead", str(LEAD_MS), "--only", "strike_forecast"]
    errors_ms = []
    with listening([*RUN, port, "--to", f"serial://{port}", *options], wait_s=5):
        start_s = time.perf_counter()
        for number, line in enumerate(lines):
            while (wait_s := start_s + number / RATE_HZ - time.perf_counter()) > 0:
                if select.select([master], [], [], wait_s)[0]:
                    now_s = time.perf_counter() - start_s
                    strikes_s = (float(cue.split(b",")[3]) for cue in os.read(master, 4096).split())
                    errors_ms += [1e3 * (now_s - at_s) + LEAD_MS for at_s in strikes_s]
            os.write(master, line + b"\n")
    os.close(master)
    os.close(slave)
    engine = Engine(analysis=Analysis(ahead_ms=AHEAD_MS))
    engine.push(Walker(0).read(SECONDS))
    sizes = np.percentile(np.abs(errors_ms), [50, 99, 100]).round(2).tolist()
    return {
        "forecasts": engine.strike_forecasts[0],
        "cues": len(errors_ms),
        **dict(zip(("p50 ms", "p99 ms", "max ms"), sizes, strict=True)),
    }
