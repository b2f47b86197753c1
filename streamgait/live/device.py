"""One walker: the intake that makes blocks of its packets, its engine, and the watch on both."""

from streamgait.engine import Engine
from streamgait.intake.clocks import DeviceClock
from streamgait.intake.stream import Intake
from streamgait.intake.watch import Watch
from streamgait.naming import Hints
from streamgait.remarks import Remarks


class Device:
    def __init__(self, engine: Engine, hints: Hints, now_s: float) -> None:
        self.name, self.engine = engine.device, engine
        self.remarks = Remarks()
        self.intake = Intake(hints, self.remarks, engine.models_for)
        self.watch = Watch(self.remarks)
        self.layouts: set[tuple[str, ...]] = set()
        self.samples = self.gaps = 0
        self.seen_s = now_s
        self.latency_s = 0.0
        self.speed = 1.0
        """Of a replay, as a multiple of real time."""
        self._unmet = 0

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
