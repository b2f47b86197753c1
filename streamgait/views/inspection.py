"""What the intake and the engine make of a recording, or of a live source's first seconds."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamgait._util.concurrency import run_loop
from streamgait.engine import Engine
from streamgait.errors import StreamgaitError
from streamgait.events import Event, Gap, HeelStrike, SensorFault
from streamgait.intake.timing.clocks import rate_of
from streamgait.live.device import Device
from streamgait.live.link import Link
from streamgait.live.pipeline import Pipeline
from streamgait.offline import run_through
from streamgait.recordings import Recording
from streamgait.remarks import Remark
from streamgait.samples import Block, Floats

WAIT_S = 6.0
"""How long to wait for the first bytes. A board restarts when its port is opened, and the warning
about a silent source comes after 5 s."""


@dataclass
class Inspection:
    """What `streamgait inspect` has found out about one recording or live device.

    `channels` maps streamgait's channel names to the source's own. `limits` says what this kind of
    sensor cannot give.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    channels: dict[str, str] = field(default_factory=dict)
    breaks: list[Gap | SensorFault] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    strikes: int = 0

    def count(self, events: Iterable[Event]) -> None:
        for event in events:
            self.strikes += isinstance(event, HeelStrike)
            if isinstance(event, Gap | SensorFault):
                self.breaks.append(event)

    def conclude(self, engine: Engine, remarks: Iterable[Remark], **facts: Any) -> None:
        """Fill in the facts, remarks and limits, once the engine has seen all the samples."""
        models = ", ".join(dict.fromkeys(model.name for model in engine.models.values()))
        self.facts = facts | {"duration_s": round(engine.duration_s, 3), "model": models or None}
        if places := ", ".join(dict.fromkeys(engine.placements.values())):
            self.facts["placement"] = places
        self.facts["strikes"] = self.strikes
        self.remarks, self.limits = list(remarks), engine.notes


def inspect_recording(recording: Recording, model: str | None) -> Inspection:
    inspection = Inspection(channels=recording.channels)
    engine = Engine(recording.name, model=model)
    for events in run_through(engine, recording):
        inspection.count(events)
    facts = {"file": str(recording.path), "format": recording.format, "rate_hz": recording.rate_hz}
    inspection.conclude(engine, recording.remarks, **facts)
    inspection.facts["labels"] = sum(map(len, recording.labels.times_s.values()))
    return inspection


def inspect_live(source: str, pipeline: Pipeline, seconds: float) -> list[Inspection]:
    """Run the pipeline for a few seconds, and return an inspection of each device that it finds."""
    router, found = pipeline.router, defaultdict[str, Inspection](Inspection)
    formats: dict[str, str | None] = {}
    times_s: dict[str, dict[tuple[str, ...], list[Floats]]] = defaultdict(dict)

    def note_format(device: Device, link: Link, _: object) -> None:
        formats[device.name] = link.format

    def keep_times(device: Device, block: Block) -> None:
        assert block.times_s is not None
        kept = times_s[device.name].setdefault(block.channels, [])
        kept += [block.times_s] * (len(kept) < 1000)

    def conclude(device: Device) -> None:
        runs = (np.concatenate(kept) for kept in times_s[device.name].values())
        rate_hz = max((rate_of(run) for run in runs if np.ptp(run)), default=None)
        facts = {"file": source, "device": device.name, "format": formats.get(device.name)}
        found[device.name].channels = device.intake.channels
        found[device.name].conclude(device.engine, device.remarks, **facts, rate_hz=rate_hz)

    async def listen() -> None:
        loop, running = asyncio.get_running_loop(), asyncio.create_task(pipeline.run())
        until_s = loop.time() + WAIT_S
        while not (router.counters.messages or running.done()) and loop.time() < until_s:
            await asyncio.wait([running], timeout=0.05)
        await asyncio.wait([running], timeout=seconds if router.counters.messages else 0)
        pipeline.stop()
        await running

    router.on_packet.append(note_format)
    router.on_block.append(keep_times)
    router.listeners.append(lambda events: found[events[0].device].count(events))
    router.on_leave.append(conclude)
    logging.getLogger(router.__module__).setLevel(logging.WARNING)  # Notes are shown at the end.
    try:
        run_loop(listen())
    finally:
        logging.getLogger(router.__module__).setLevel(logging.NOTSET)
    if not found:
        what = "nothing usable" if router.counters.messages else "nothing"
        raise StreamgaitError(f"{source}: {what} arrived; is the device sending?")
    return list(found.values())
