"""One walker: the intake that makes blocks of its packets, its engine, and the watch on both.

From a device's time to this machine's, by the samples that came the fastest.
"""

import math
import time
from collections.abc import Callable, Sequence

from streamgait.channels import parse_channel
from streamgait.engine import Engine
from streamgait.engine.diagnosis import Diagnosis
from streamgait.engine.driver import clocked
from streamgait.events import Event, Gap, seconds
from streamgait.intake.stream import Intake
from streamgait.intake.timing.clocks import DeviceClock
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Block

WINDOW_S = 1.0
"""The lag is the least of the last one or two of these. That outlasts a link's bursts, and lets a
clock that is 0.1% slow drift by 2 ms."""


class Lag:
    """`speed` is that of a replay. One at full speed is taken to begin with its first block."""

    def __init__(self, speed: float = 1.0) -> None:
        self.is_paced = speed < math.inf
        self._speed = speed if self.is_paced else 1.0
        self._least_s = self._before_s = math.inf
        self._until_s = -math.inf

    def note(self, time_s: float, arrival_s: float) -> None:
        if not self.is_paced and self._least_s < math.inf:
            return
        if arrival_s > self._until_s:
            self._before_s, self._least_s = self._least_s, math.inf
            self._until_s = arrival_s + WINDOW_S
        self._least_s = min(self._least_s, arrival_s - time_s / self._speed)

    def instant_s(self, time_s: float) -> float:
        """On the monotonic clock."""
        return min(self._least_s, self._before_s) + time_s / self._speed


class Device:
    def __init__(
        self,
        engine: Engine,
        hints: Hints,
        now_s: float,
        is_ready: Callable[[tuple[str, ...]], bool] = lambda names: True,
    ) -> None:
        self.name, self.engine = engine.device, engine
        self.remarks = Remarks()
        self.intake = Intake(hints, self.remarks, engine.models_for, is_ready=is_ready)
        self.watch = Diagnosis(self.remarks)
        self.layouts: set[tuple[str, ...]] = set()
        self.samples = self.gaps = 0
        self.seen_s = now_s
        self.latency_s = 0.0
        self.lag = Lag()
        """It is kept only if the hub `keeps_time`."""
        self.first_s = math.nan
        """Of the first block, from which its events count."""
        self.recorded_zero_s = math.nan
        """What a replayed recording's clock read at the blocks' time 0."""
        self.is_taken_over = self.is_leaving = False
        """Whether another process served it until now, and whether it goes once it has waited."""
        self._unmet = 0

    @property
    def own_zero_s(self) -> float:
        """What its own clock read at the events' time 0, or NaN if it has none."""
        return (self.intake.zero_s if self.intake.sensors else self.recorded_zero_s) + self.first_s

    def meet(self, block: Block) -> list[Event]:
        """Note a block of new channels. A foot that another process served until now gets a gap."""
        known = {parse_channel(name).side for names in self.layouts for name in names}
        start_s = block.times_s.item(0) if block.times_s is not None and len(block) else 0.0
        self.first_s = self.first_s if self.layouts else start_s
        self.layouts.add(block.channels)
        now_s = seconds(max(start_s - self.first_s, 0.0))
        sides = [side for side in self.engine.models if side not in known]
        return [Gap(self.name, side, now_s, now_s, 0.0) for side in sides if self.is_taken_over]

    def instant_s(self, time_s: float) -> float:
        """When an event's time was or will be, on the monotonic clock."""
        return self.lag.instant_s(self.first_s + time_s)

    def with_clock(self, events: Sequence[Event], clock: str) -> list[Event]:
        """The clock "any" is its own if it has one."""
        if clock == "any" and math.isnan(self.own_zero_s):
            self.remarks.note("time", "it has no clock of its own, so clock_s is Unix time")
            clock = "utc"
        if clock == "utc":
            ahead_s = time.time() - time.monotonic()
            zeros_s = (self.instant_s(e.time_s) - e.time_s + ahead_s for e in events)
            return [clocked([e], at_s)[0] for e, at_s in zip(events, zeros_s, strict=True)]
        if math.isnan(zero_s := self.own_zero_s):
            self.remarks.warn("time", "it has no clock of its own, so no clock_s; use --clock utc")
        return clocked(events, zero_s)

    @property
    def clocks(self) -> list[DeviceClock]:
        clocks = (sensor.timing.device_clock for sensor in self.intake.sensors)
        return [clock for clock in clocks if isinstance(clock, DeviceClock)]

    def take_unmet_count(self) -> int:
        """How many strike forecasts have proved to have no strike since this was last asked."""
        before, self._unmet = self._unmet, max(self.engine.strike_forecasts[1], self._unmet)
        return self._unmet - before

    def take_late_count(self) -> int:
        """How many duplicates and stragglers were dropped since this was last asked."""
        count = 0
        for clock in self.clocks:
            count, clock.late = count + clock.late, 0
        return count
