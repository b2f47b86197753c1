"""Puts the sensors of one walker, each with a clock of its own, on one timeline."""

import math

from streamgait.samples import Floats

DRIFT = 1e-3
"""The most that a device's clock is expected to run off, as a share."""
SETTLING_S, SETTLING_DRIFT = 2.0, 0.05
"""The first packets are the most delayed, so the offset is corrected quickly at first."""


class Alignment:
    """The leader's clock is the walker's. Another is steered to agree, by their fastest packets."""

    __slots__ = ("lag_s", "leader", "offset_s", "steered", "time_s")

    def __init__(self, leader: "Alignment | None", offset_s: float | None, steered: bool) -> None:
        self.leader, self.offset_s, self.steered = leader, offset_s, steered
        self.lag_s = math.inf
        """Arrival time minus own time, at the least delayed of its recent packets."""
        self.time_s = 0.0

    def shift(self, times_s: Floats, arrival_s: float) -> Floats:
        newest_s = times_s.item(-1)
        elapsed_s, self.time_s = newest_s - self.time_s, newest_s
        lag_s, drifted_s = arrival_s - newest_s, self.lag_s + DRIFT * elapsed_s
        self.lag_s = lag_s if lag_s < drifted_s else drifted_s  # NaN changes nothing.
        if not (leader := self.leader):
            return times_s
        wanted_s = self.lag_s - leader.lag_s
        if self.offset_s is None:
            self.offset_s = wanted_s if math.isfinite(wanted_s) else leader.time_s - newest_s
        elif self.steered and math.isfinite(wanted_s):
            # Never by so much that time would run backwards.
            most_s = (SETTLING_DRIFT if newest_s < SETTLING_S else 2 * DRIFT) * elapsed_s
            most_s = min(most_s, elapsed_s / len(times_s) / 4, 0.0025)
            self.offset_s += min(max(wanted_s - self.offset_s, -most_s), most_s)
        return times_s + self.offset_s
