"""How many devices one process holds, beside another streamgait, and what a message costs."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import orjson

from benchmarks import driver
from benchmarks.common import Setting, table
from benchmarks.live import Row, over_mqtt
from benchmarks.processes import ECHO, RUN, mosquitto
from streamgait import Block, Engine, Hints, Pipeline
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.output.lines import json_lines
from streamgait.wire import make_decoder

STEP, PACKET_S, SEARCH_S, HOLD_S, MAX_P99_MS = 100, 0.1, 20, 600, 20
TIMED_DEVICES = 500


def run(setting: Setting) -> None:
    Pipeline("-").warm_up()
    with mosquitto() as port:
        table("Messages for each second of processor time", _rates(setting, port))
        table("The cost of a message, with 500 devices", _costs(port))
        table("Devices in one process, with events to standard output", _search(setting, port))


def _rates(setting: Setting, port: int) -> Iterator[Row]:
    command = [*RUN, f"mqtt://127.0.0.1:{port}"]
    for version, python in (("this", sys.executable), ("reference", setting.reference)):
        if python:
            row = over_mqtt(command, port, TIMED_DEVICES, PACKET_S, True, seconds=50, python=python)
            yield {"version": version, **row, "lost": None}


def _search(setting: Setting, port: int) -> Iterator[Row]:
    """For a short time the most devices that hold and the fewest that do not, then for long."""

    def trial(python: str, devices: int, seconds: float, *options: str) -> Row:
        row = over_mqtt(
            [*RUN, url, *options], port, devices, PACKET_S, True, seconds=seconds, python=python
        )
        is_ours = python == sys.executable
        head = {
            "version": " ".join(["this", *options]) if is_ours else "reference",
            "devices": devices,
            "seconds": seconds,
        }
        row = {
            name: value
            for name, value in row.items()
            if "first" not in name and "settled" not in name
        }
        return (
            head | row | ({} if is_ours and not options else {"lost": None})
        )  # Their events differ.

    url, held = f"mqtt://127.0.0.1:{port}", dict[str, Row]()
    rivals = [sys.executable, *filter(None, [setting.reference])]
    for devices in range(3 * STEP, 2001, STEP):
        for python in rivals.copy():
            row = trial(python, devices, SEARCH_S)
            if row["lost"] or row["p99 ms"] > MAX_P99_MS:
                rivals.remove(python)
                yield from filter(None, [held.get(python), row])
            else:
                held[python] = row
    if sys.executable in held:
        devices = held[sys.executable]["devices"]
        yield trial(sys.executable, devices, HOLD_S)
        yield trial(sys.executable, min(2 * devices, 2000), 30, "--max-lag", "0.5")


def _costs(port: int) -> Iterator[Row]:
    """Each part by itself, in the steady state, with the devices taking turns as they do live."""
    walks = [driver.script(seed, 40, PACKET_S).messages for seed in range(driver.DISTINCT_WALKS)]
    blocks = [list(map(_block, messages)) for messages in walks]
    written = deque[bytes](maxlen=1)
    router, engines = Router(Engine, Hints()), [Engine() for _ in range(TIMED_DEVICES)]
    router.listeners.append(lambda events: written.append(json_lines(events)))
    links: list[Any] = [router.link(str(n), Route(str(n)), True) for n in range(TIMED_DEVICES)]
    decoders = [make_decoder() for _ in links]
    count = len(walks)
    decoding = _each_us(lambda n, at: decoders[n].message(walks[n % count][at]))
    engine = _each_us(lambda n, at: engines[n].push(blocks[n % count][at]))
    whole = _each_us(lambda n, at: links[n].process(walks[n % count][at], 0.0))
    discarding = [*ECHO, "discard", f"mqtt://127.0.0.1:{port}"]
    receiving = over_mqtt(discarding, port, TIMED_DEVICES, PACKET_S, True)["messages a CPU second"]
    for part, cost_us in {
        "gmqtt and the event loop": 1e6 / receiving,
        "JSON to an array": decoding,
        "the engine, with its kernels and events": engine,
        "the intake, the link, and events to JSON": whole - engine - decoding,
    }.items():
        yield {"part": part, "us": round(cost_us)}


def _block(message: bytes) -> Block:
    columns = orjson.loads(message)
    return Block.from_columns(columns, np.array(columns.pop("time")))


def _each_us(work: Callable[[int, int], object]) -> float:
    for at in range(400):
        if at == 300:
            start_s = time.process_time()
        for device in range(TIMED_DEVICES):
            work(device, at)
    return (time.process_time() - start_s) / TIMED_DEVICES / 100 * 1e6
