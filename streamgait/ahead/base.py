"""What follows one foot through its stride, whether by its signal or by its contacts."""

import math
from abc import ABC, abstractmethod

from streamgait.analysis.settings import Analysis
from streamgait.channels import Side
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, Phase, ToeOff, seconds

ON_GRID = 1e-6
"""In grid points. A time that is this near to one lies on it."""


class Follower(ABC):
    """It is told of each contact when it has advanced to the grid point that decided it."""

    def __init__(
        self, device: str, side: Side, track: Track, analysis: Analysis, start: int
    ) -> None:
        self.device, self.side, self.track, self.analysis = device, side, track, analysis
        self.restart(start)

    def restart(self, start: int) -> None:
        """Go on from this grid point, after a break in the signal."""
        self.reached = start

    def advance(self, stop: int, events: list[Event]) -> None:
        """Take the grid points before `stop`, and append what they decide."""
        start, self.reached = self.reached, max(stop, self.reached)
        self.look_ahead(start, self.reached, events)
        if not (phase_hz := self.analysis.phase_hz):
            return
        apart = self.track.rate_hz / phase_hz
        first, last = (math.floor((at - 1 + ON_GRID) / apart) + 1 for at in (start, self.reached))
        for number in range(first, last):
            if (share := self.share_at(number * apart)) is not None:
                now_s = self.now_s(math.ceil(number * apart - ON_GRID))
                time_s, percent = min(seconds(number / phase_hz), now_s), round(100 * share, 2)
                events.append(Phase(self.device, self.side, time_s, now_s, percent % 100))

    def now_s(self, index: int) -> float:
        return seconds(self.track.arrival_s(index))

    @abstractmethod
    def look_ahead(self, start: int, stop: int, events: list[Event]) -> None:
        """Follow these grid points, and append what leads to a forecast."""

    @abstractmethod
    def share_at(self, position: float) -> float | None:
        """The phase at or just after the latest grid points, or None while nobody walks."""

    @abstractmethod
    def observe(self, contact: HeelStrike | ToeOff) -> None: ...
