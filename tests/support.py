"""What many tests need: walks, cuts, commands and processes."""

import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from firmware_sim.walker import Walker
from streamgait import Block, Engine, Hints, open_recording
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.training.scoring import match

COMPLAINT = re.compile(
    "nothing has arrived|no usable|trying again|is in use|refused|faster than|unsent|taken nothing"
    "|left out|never arrived|missing from|torn line|dropped|check |--invert"
)
SENSOR_OF = {
    "insole": "force",
    "pant2014": "force",
    "imu": "imu",
    "acc": "imu",
    "imu-v1": "imu",
    "markers": "markers",
    "toe": "markers",
}


@cache
def _walk(sensors, seconds, rate_hz, seed):
    walker = Walker(seed, sensors=sensors.split(","), rate_hz=rate_hz)
    return walker, walker.read(seconds)


def walk(sensors="force", seconds=30, rate_hz=100, seed=0):
    """A synthetic walker, and a copy of its samples that the test may change."""
    walker, block = _walk(sensors, seconds, rate_hz, seed)
    return walker, Block(block.channels, block.values.copy(), block.times_s.copy())


def events_of(block, cuts=(), **options):
    engine = Engine(**options)
    edges = [0, *sorted(cuts), len(block)]
    events = [event for start, stop in pairwise(edges) for event in engine.push(block[start:stop])]
    return events + engine.flush()


def imu_alone(path, **options):
    """The events of a recording without its markers, which would take the IMU's place."""
    block = Block.join(list(open_recording(path).blocks()))
    kept = [at for at, name in enumerate(block.channels) if "acc" in name or "gyr" in name]
    names = [block.channels[at] for at in kept]
    return events_of(Block(names, block.values[:, kept], block.times_s), **options)


def streamed(data, hints=None, cuts=(), device="walk"):
    """The events and remarks of bytes that come through a pipe, cut at these places."""
    router, events, remarks = Router(Engine, hints or Hints()), [], []
    router.listeners.append(events.extend)
    router.on_remark.append(lambda _, remark: remarks.append(remark))
    link = router.link("pipe", Route(device), messages=False)
    for start, stop in pairwise([0, *sorted(cuts), len(data)]):
        link.process(data[start:stop], 0.0)
    link.process(b"\n", 0.0)
    router.finish()
    return events, remarks


def said(remarks, *words, problem=None):
    """The one remark that holds all these words."""
    (remark,) = (remark for remark in remarks if all(word in str(remark) for word in words))
    assert problem in (None, remark.problem)
    return remark


def only(events, kind, side=...):
    return [event for event in events if event.type == kind and side in (..., event.side)]


def times(events, kind="heel_strike", side="left"):
    return np.array([event.time_s for event in only(events, kind, side)])


def share_found(truth_s, found_s, tolerance_s):
    return len(match(np.asarray(truth_s), np.asarray(found_s), tolerance_s)) / len(truth_s)


def assert_same_steps(got, expected, tolerance_s=1e-4):
    """The same contacts and strides, as events or dictionaries, at all but the same times."""

    def steps(events):
        rows = [event if isinstance(event, dict) else event.to_dict() for event in events]
        return [row for row in rows if row["type"] in ("heel_strike", "toe_off", "stride", "gap")]

    got, expected = steps(got), steps(expected)
    assert len(expected) > 10
    assert [(e["type"], e["side"]) for e in got] == [(e["type"], e["side"]) for e in expected]
    assert [e["time_s"] for e in got] == pytest.approx(
        [e["time_s"] for e in expected], abs=tolerance_s
    )


def write_csv(path, block):
    table = np.column_stack([block.times_s, block.values])
    np.savetxt(
        path, table, "%.6f", ",", header=",".join(["time [s]", *block.channels]), comments=""
    )
    return path


def json_rows(text):
    return [json.loads(line) for line in text.splitlines()]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, patience_s=90):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "what the test waited for did not happen"
        time.sleep(0.02)
    return result


class Process:
    """A command whose output is collected as it comes."""

    def __init__(self, module, *arguments, env=None):
        self.popen = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
        )
        self.out, self.err = [], []
        self._readers = [
            threading.Thread(target=self._collect, args=pair, daemon=True)
            for pair in ((self.popen.stdout, self.out), (self.popen.stderr, self.err))
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _collect(stream, lines):
        with stream:
            for line in stream:
                lines.append(line)

    @property
    def events(self):
        return json_rows("".join(self.out))

    @property
    def complaints(self):
        """The messages that no run on sound input may give."""
        return [line for line in self.err if COMPLAINT.search(line)]

    def said(self, text):
        return wait_until(lambda: next((line for line in self.err if text in line), None))

    def first_line(self):
        return wait_until(lambda: self.out)[0].strip()

    def finish(self, signal=None):
        if signal:
            self.popen.send_signal(signal)
        status = self.popen.wait(120)
        for reader in self._readers:
            reader.join(10)
        return status
