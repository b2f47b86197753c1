"""The columns that share their sample times, on their way from packets to blocks."""

import math
from collections.abc import Sequence

import numpy as np

from streamgait.intake.align import Alignment
from streamgait.intake.clocks import DeviceClock, Stamped
from streamgait.intake.join import Joiner
from streamgait.intake.plan import Plan
from streamgait.intake.screen import Screen, Surveyed
from streamgait.intake.timing import Timing
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Floats

SAME_CLOCK_S = 1.0
"""Two sensors on one link whose times lie further apart are two boards, each with its clock."""


class Sensor:
    def __init__(self, plan: Plan, hints: Hints, remarks: Remarks, known: Surveyed | None) -> None:
        self.plan, self._remarks = plan, remarks
        self.joiner = Joiner(plan.places, len(plan.links) == 1) if plan.parts[1:] else None
        self.timing = Timing(plan.columns, hints.rate_hz or plan.rate_hz, remarks)
        self.screen = Screen(plan.columns, hints, remarks, known)
        self.alignment: Alignment | None = None
        self.heard = 0
        """The number of the walker's last packet that was for this sensor."""

    def align(self, leader: "Sensor", times_s: Floats, on_one_clock: bool) -> Alignment:
        """How its times become the leader's, judging by its first ones."""
        if not leader.alignment:
            return Alignment(None, 0.0, steered=False)
        if not (on_one_clock or self.plan.links & leader.plan.links):
            return Alignment(leader.alignment, None, steered=True)
        own, leading = self.timing.device_clock, leader.timing.device_clock
        level_s = leader.alignment.time_s - times_s.item(-1)
        if not (isinstance(own, DeviceClock) and isinstance(leading, DeviceClock)):
            late = abs(level_s) > SAME_CLOCK_S
            return Alignment(leader.alignment, level_s * late, steered=False)
        offset_s = own.start_s - leading.start_s
        if on_one_clock or abs(offset_s - level_s) <= SAME_CLOCK_S + np.ptp(times_s):
            return Alignment(leader.alignment, offset_s, steered=False)
        self._remarks.note(
            "time", "the feet have clocks of their own, and are lined up by how their samples come"
        )
        return Alignment(leader.alignment, level_s, steered=True)


class Feed:
    """Takes one kind of packet to its sensor. A column of -1 is one that the packet lacks."""

    __slots__ = ("_channels", "_columns", "_lacking", "_ticks", "part", "sensor")

    def __init__(self, sensor: Sensor, part: int, columns: Sequence[int]) -> None:
        self.sensor, self.part = sensor, part
        self._columns = np.array(columns, np.intp)
        self._lacking = [place for place, column in enumerate(columns) if column < 0]
        self._ticks, self._channels = columns[0], self._columns[sensor.plan.places[part][0] == 0 :]

    def pick(self, values: Floats) -> Floats:
        picked: Floats = values.take(self._columns, 1)
        picked[:, self._lacking] = math.nan
        return picked

    def stamp(self, values: Floats, arrival_s: float, strictly: bool = True) -> Stamped | None:
        """The samples that a packet's values complete, with their times."""
        joiner, timing = self.sensor.joiner, self.sensor.timing
        if not (joiner or self._lacking):
            return timing.place(values[:, self._ticks], values.take(self._channels, 1), arrival_s)
        rows, width = self.pick(values), len(self.sensor.plan.columns.channels)
        rows = joiner.add(self.part, rows, strictly) if joiner else rows
        return timing.place(rows[:, 0], rows[:, -width:].copy(), arrival_s) if len(rows) else None
