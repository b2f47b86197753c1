"""Times streamgait on the synthetic walker, for `streamgait bench`."""

import logging
from time import perf_counter

import numpy as np

from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from firmware_sim.walker import Walker
from streamgait import Engine, Event, HeelStrike, Hints
from streamgait.live.kernel_loader import KernelLoader
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.output.lines import json_lines

HEADROOM = 0.5
"""The share of a core that is counted on. The transport needs about as much again."""


def gauge(
    sensor: str, rate_hz: float, seconds: float, wire: str, packet_s: float
) -> dict[str, str | float]:
    walker = Walker(sensors=[sensor], rate_hz=rate_hz)
    sent = list(Device("", ENCODERS[wire], packet_s).transmissions([walker.read(seconds)]))
    KernelLoader(Engine).load_now()
    logging.getLogger(Router.__module__).setLevel(logging.WARNING)
    router = Router(Engine, Hints())
    events: list[Event] = []
    router.listeners.append(events.extend)
    link, durations_s, deciding = router.link("bench", Route("bench"), messages=True), [], []
    for time_s, data in sent:
        assert link and data
        count, start_s = len(events), perf_counter()
        link.process(data, time_s)
        json_lines(events[count:])
        durations_s.append(perf_counter() - start_s)
        deciding.append(len(events) > count)
    strikes_s = walker.steps("left", seconds).strikes_s
    delays_s = [
        event.detected_s - strikes_s[np.abs(strikes_s - event.time_s).argmin()]
        for event in events
        if isinstance(event, HeelStrike) and event.side == "left"
    ]
    median_s, p99_s = np.percentile(np.array(durations_s)[deciding], [50, 99]).tolist()
    return {
        "sensor": f"{sensor}, two feet, {rate_hz:g} Hz",
        "delay_median_ms": round(1e3 * float(np.median(delays_s)), 1),
        "latency_median_ms": round(1e3 * median_s, 3),
        "latency_p99_ms": round(1e3 * p99_s, 3),
        "devices_on_half_a_core": int(HEADROOM * seconds / sum(durations_s)),
    }
