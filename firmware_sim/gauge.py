"""Times streamgait on the synthetic walker, for `streamgait bench`."""

import logging
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from firmware_sim.walker import Walker
from streamgait import Block, Engine, Event, HeelStrike, Hints
from streamgait.live.kernel_loader import KernelLoader
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.output.lines import json_lines

HEADROOM = 0.5
"""The share of a core that is counted on. The transport needs about as much again."""
LOAD_DEVICES, LOAD_WALK_S = 40, 30.0
"""A load is made of so many devices that walk for this long, sped up as far as it takes."""
LOADS = (0.25, 0.5, 0.75, 1.0, 1.25)
"""The loads that are tried, as shares of what one core could serve if it never waited."""


@dataclass(frozen=True)
class Timings:
    """What was measured for one kind of sensor. `latencies_ms` are of the packets with events."""

    row: dict[str, str | float]
    latencies_ms: list[float]
    p99_ms_by_devices: dict[int, float]


def gauge(
    sensor: str, rate_hz: float, seconds: float, wire: str, packet_s: float, with_loads: bool
) -> Timings:
    walker = Walker(sensors=[sensor], rate_hz=rate_hz)
    block = walker.read(seconds)
    KernelLoader(Engine).load_now()
    logging.getLogger(Router.__module__).setLevel(logging.WARNING)
    sent = _packets(block, wire, packet_s)
    router, events = _router()
    link, durations_s, deciding, held_s = router.link("bench", Route("bench"), True), [], [], [0.0]
    sent_s = [time_s for time_s, _ in sent]
    for time_s, data in sent:
        assert link
        count, start_s = len(events), perf_counter()
        link.process(data, time_s)
        durations_s.append(perf_counter() - start_s)
        deciding.append(len(events) > count)
        held_s += [
            time_s - sent_s[bisect_left(sent_s, e.detected_s - 1e-6)] for e in events[count:]
        ]
    strikes_s = walker.steps("left", seconds).strikes_s
    delays_s = [
        event.detected_s - strikes_s[np.abs(strikes_s - event.time_s).argmin()]
        for event in events
        if isinstance(event, HeelStrike) and event.side == "left"
    ]
    latencies_ms, capacity = 1e3 * np.array(durations_s)[deciding], seconds / sum(durations_s)
    median_ms, p99_ms = np.percentile(latencies_ms, [50, 99]).tolist()
    short = [pair for pair in sent if pair[0] <= LOAD_WALK_S]
    loads = [max(int(share * capacity), 1) for share in (LOADS if with_loads else [HEADROOM])]
    under_load = {devices: _under_load(short, devices) for devices in loads}
    half = max(int(HEADROOM * capacity), 1)
    row: dict[str, str | float] = {
        "sensor": f"{sensor}, two feet, {rate_hz:g} Hz",
        "delay_median_ms": round(1e3 * float(np.median(delays_s)), 1),
        "latency_median_ms": round(median_ms, 3),
        "latency_p99_ms": round(p99_ms, 3),
        "devices_on_half_a_core": half,
        "held_at_most_ms": round(1e3 * max(held_s)),
        "then_behind_p99_ms": round(under_load[half], 1),
    }
    return Timings(row, latencies_ms.tolist(), under_load)


def _packets(block: Block, wire: str, packet_s: float) -> list[tuple[float, bytes]]:
    sent = Device("", ENCODERS[wire], packet_s).transmissions([block])
    return [(time_s, data) for time_s, data in sent if data]


def _router() -> tuple[Router, list[Event]]:
    """A router that writes its events as JSON, and the list that they go to."""
    router, events = Router(Engine, Hints()), list[Event]()

    def write(own: Sequence[Event]) -> None:
        json_lines(own)
        events.extend(own)

    router.listeners.append(write)
    return router, events


def _under_load(sent: list[tuple[float, bytes]], devices: int) -> float:
    """The p99 in ms from when a packet is due until it is done, with as many as these devices send.

    The first half of the walk is not timed, so that the devices have joined.
    """
    router, count = _router()[0], len(sent) - min(LOAD_DEVICES, len(sent) // 2)
    links = [own for n in range(LOAD_DEVICES) if (own := router.link(str(n), Route(str(n)), True))]
    # Each device is a packet further in the walk, so that their steps do not all coincide.
    turns = [
        (link, *sent[at + n % max(len(sent) - count, 1)])
        for at in range(count)
        for n, link in enumerate(links)
    ]
    for link, time_s, data in turns[: len(turns) // 2]:
        link.process(data, time_s)
    apart_s, start_s, late_s = sent[-1][0] / len(sent) / devices, perf_counter(), [0.0]
    for number, (link, time_s, data) in enumerate(turns[len(turns) // 2 :]):
        due_s = start_s + number * apart_s
        if (wait_s := due_s - perf_counter()) > 0:
            time.sleep(wait_s)
        link.process(data, time_s)
        late_s.append(perf_counter() - due_s)
    return 1e3 * float(np.percentile(late_s, 99))
