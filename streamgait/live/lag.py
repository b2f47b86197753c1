"""From a device's time to this machine's, by the samples that came the fastest."""

import math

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
