"""One live walker: its packets pass its intake and its engine, and the events go to observers."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

from streamgait.channels import Side
from streamgait.engine import Engine
from streamgait.engine.driver import EngineDriver
from streamgait.errors import DataError, ModelError
from streamgait.events import Event, Gap, seconds
from streamgait.intake.stream import Intake
from streamgait.intake.timing.clocks import DeviceClock
from streamgait.live.kernel_loader import Gate, KernelLoader
from streamgait.live.metrics import Counters
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Block
from streamgait.wire import Packet

if TYPE_CHECKING:
    from streamgait.live.link import Link

PACKET_BYTES = 500
"""The memory that a queued packet takes beyond its values."""
LAG_WINDOW_S = 1.0
"""A device's lag is the least of the last one or two windows of this length. That outlasts a link's
bursts, and lets a clock that is 0.1% slow drift by only 2 ms."""


class Observers:
    """The callbacks that follow all devices, and the counters that the devices add to."""

    def __init__(self) -> None:
        self.counters = Counters()
        self.listeners: list[Callable[[Sequence[Event]], None]] = []
        """Each is called with every batch of one device's events."""
        self.on_packet: list[Callable[[Device, Link, Packet], None]] = []
        self.on_block: list[Callable[[Device, Block], None]] = []
        self.on_channels: list[Callable[[Device, tuple[str, ...]], None]] = []
        """Each is called at a device's first block of a set of channels."""
        self.on_leave: list[Callable[[Device], None]] = []
        self.clock: str | None = None
        """The clock of the events' `clock_s`: "device", "utc", or "any" for the first that fits."""
        self.needs_host_time = False
        """Whether any observer needs the devices' times on this machine's clock."""


class Device(EngineDriver):
    """One walker's live stream, from decoded packets to the events that the observers get.

    Links call `take_packet`, and a replay calls `take_block`. While the `gate` is closed, packets
    and the end of the stream queue there in order. `on_closed` is called after the last event.
    """

    def __init__(
        self,
        engine: Engine,
        hints: Hints,
        observers: Observers,
        on_closed: Callable[["Device"], None],
        loader: KernelLoader | None = None,
    ) -> None:
        super().__init__(engine, Remarks())
        self.name, self.gate = engine.device, Gate(loader)
        self.intake = Intake(hints, self.remarks, self._check_channels)
        self.samples = self.gaps = 0
        self.seen_s = monotonic()
        """When its latest packet arrived, on the monotonic clock."""
        self.latency_s = 0.0
        """The time from the arrival of a packet until its events were out, for the latest."""
        self.lag = Lag()
        """It is followed only if the observers need host time."""
        self.recorded_zero_s = math.nan
        """What a replayed recording's clock read at the blocks' time 0."""
        self.starts_with_gap = False
        """Whether samples before its first were sent elsewhere, so that each foot gets a gap."""
        self._observers, self._on_closed = observers, on_closed
        self._sides: set[Side] = set()
        self._counted_unmet = 0

    def take_packet(self, link: "Link", packet: Packet, arrival_s: float, is_paced: bool) -> None:
        """Process a packet. `is_paced` means that its arrival says when it was sent."""
        for callback in self._observers.on_packet:
            callback(self, link, packet)
        if self.gate.is_closed:
            work = partial(self._process, link, packet, arrival_s, is_paced)
            if not self.gate.queue(self._later(link, work), packet.values.nbytes + PACKET_BYTES):
                link.drop(packet.values.nbytes)
        else:
            self._process(link, packet, arrival_s, is_paced)

    def take_block(self, block: Block, arrival_s: float) -> None:
        events, observers = self.push(block), self._observers
        for callback in observers.on_block:
            callback(self, block)
        self.samples += len(block.values)
        observers.counters.samples += len(block.values)
        self.seen_s = arrival_s
        if events:
            self._publish(events, arrival_s)

    def close(self) -> None:
        """End the stream: process all that is held, explain what went wrong, and leave."""
        if self.gate.is_closed:
            self.gate.queue(self._close)
        else:
            self._close()

    async def prepare(self, channels: Sequence[str]) -> None:
        """Wait until `take_block` can take these channels without a pause."""
        await self.gate.wait_for(channels)

    @property
    def is_backlogged(self) -> bool:
        """Whether so many packets wait that the source should stop reading, if it can."""
        return self.gate.is_backlogged

    def update_counters(self) -> None:
        """Add the late samples and the forecasts without a strike since the last call."""
        counters, unmet = self._observers.counters, self.engine.strike_forecasts[1]
        for clock in self.clocks:
            counters.late_samples, clock.late = counters.late_samples + clock.late, 0
        counters.unmet_forecasts += max(unmet - self._counted_unmet, 0)
        self._counted_unmet = max(unmet, self._counted_unmet)

    @property
    def clocks(self) -> list[DeviceClock]:
        clocks = (sensor.timing.device_clock for sensor in self.intake.sensors)
        return [clock for clock in clocks if isinstance(clock, DeviceClock)]

    @property
    def clock_zero_s(self) -> float:
        """What the device's own clock read at the blocks' time 0, or NaN if it has no clock."""
        return self.intake.zero_s if self.intake.sensors else self.recorded_zero_s

    def instant_s(self, time_s: float) -> float:
        """When an event's time was or will be, on the monotonic clock."""
        return self.lag.instant_s(self.first_s + time_s)

    def on_new_channels(self, channels: tuple[str, ...], start_s: float) -> list[Event]:
        for callback in self._observers.on_channels:
            callback(self, channels)
        sides = [side for side in self.engine.models if side not in self._sides]
        self._sides.update(sides)
        now_s = seconds(max(start_s - self.first_s, 0.0))
        return [Gap(self.name, side, now_s, now_s, 0.0) for side in sides if self.starts_with_gap]

    def _check_channels(self, channels: tuple[str, ...]) -> None:
        self.engine.models_for(channels)
        self.gate.require(channels)

    def _process(
        self, link: "Link", packet: Packet | None, arrival_s: float, is_paced: bool
    ) -> None:
        """Take a packet through intake and engine. None resumes the one that closed the gate."""
        intake = self.intake
        if packet:
            intake.add(packet, link.origin, arrival_s if is_paced else math.nan)
        if self.gate.missing:
            rest = partial(self._process, link, None, arrival_s, is_paced)
            self.gate.queue_first(self._later(link, rest))
            return
        blocks = intake.blocks()
        if self._observers.needs_host_time:
            self.lag.note(intake.latest_s, arrival_s)
        for block in blocks:
            self.take_block(block, arrival_s)
        if intake.refusal:
            self.seen_s = self.seen_s if self.samples else arrival_s
            raise DataError(intake.refusal)
        self.seen_s = arrival_s
        link.mark_usable()

    def _later(self, link: "Link", work: Callable[[], None]) -> Callable[[], None]:
        """Work for the gate's queue. Its link counts as usable until the work shows otherwise."""

        def attempt() -> None:
            try:
                work()
            except (DataError, ModelError) as error:
                link.refuse(str(error), arrival_s)

        arrival_s = self.seen_s = link.heard_s
        link.mark_usable()
        return attempt

    def _close(self) -> None:
        if self.gate.has_queue:  # The device has sent again, or has been closed again.
            return
        try:
            self.intake.end()
            if self.gate.missing:
                self.gate.queue(self._close)
                return
            for block in self.intake.flush():
                self.take_block(block, monotonic())
            problem = self.intake.refusal
        except (DataError, ModelError) as error:
            problem = str(error)
            self._observers.counters.refused += 1
        if events := self.flush():
            self._publish(events, monotonic())
        if problem:
            self.remarks.warn("columns", f"no usable samples: {problem}", key=problem)
        self.finish()
        self.update_counters()
        for callback in self._observers.on_leave:
            callback(self)
        self._on_closed(self)

    def _publish(self, events: Sequence[Event], arrival_s: float) -> None:
        observers = self._observers
        if observers.clock:
            events = self._on_clock(events, observers.clock)
        for listener in observers.listeners:
            listener(events)
        for event in events:
            self.gaps += type(event) is Gap
        self.latency_s = monotonic() - arrival_s
        observers.counters.count_events(len(events), self.latency_s)

    def _on_clock(self, events: Sequence[Event], clock: str) -> list[Event]:
        zero_s = self.clock_zero_s
        if clock == "any" and math.isnan(zero_s):
            self.remarks.note("time", "it has no clock of its own, so clock_s is Unix time")
            clock = "utc"
        if clock == "utc":
            ahead_s = time.time() - monotonic() - self.first_s
            zeros_s = (self.instant_s(e.time_s) - e.time_s + ahead_s for e in events)
            return [self.with_clock([e], at_s)[0] for e, at_s in zip(events, zeros_s, strict=True)]
        if math.isnan(zero_s):
            self.remarks.warn("time", "it has no clock of its own, so no clock_s; use --clock utc")
        return self.with_clock(events, zero_s)


class Lag:
    """Converts a device's time to this machine's, by the samples that arrived with least delay.

    `speed` is that of a replay. A replay at full speed is taken to begin with its first block.
    """

    def __init__(self, speed: float = 1.0) -> None:
        self.is_paced = speed < math.inf
        self._speed = speed if self.is_paced else 1.0
        self._least_s = self._least_before_s = math.inf
        self._window_end_s = -math.inf

    def note(self, time_s: float, arrival_s: float) -> None:
        if not self.is_paced and self._least_s < math.inf:
            return
        if arrival_s > self._window_end_s:
            self._least_before_s, self._least_s = self._least_s, math.inf
            self._window_end_s = arrival_s + LAG_WINDOW_S
        self._least_s = min(self._least_s, arrival_s - time_s / self._speed)

    def instant_s(self, time_s: float) -> float:
        """When a time of the device was or will be, on the monotonic clock."""
        return min(self._least_s, self._least_before_s) + time_s / self._speed
