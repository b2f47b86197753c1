"""Follows a foot whose swing no sensor sees, as on an insole or from the trunk.

Between two contacts the phase runs at the walker's usual pace. What a contact shows it to be off
by is made up gradually.
"""

import math

from streamgait.ahead.base import Follower
from streamgait.analysis.rhythm import FIRST_SWING_S, LONGEST_SWING_S, TICK_S, Gait, Tick
from streamgait.analysis.settings import Analysis
from streamgait.channels import Side
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, ToeOff

FIRST_STANCE_S = 0.72
CATCH_UP_S, FASTEST = 0.1, 3.0
"""An error is made up within so long, unless that takes over this multiple of the usual pace."""
OVERRUN = 0.12
"""Of a stride. So far past a contact that is due, the phase waits: the trunk's are told late."""
GIVE_UP = 0.5
"""Of a stride. A contact that is overdue by so much ends the walk."""


class ContactFollower(Follower):
    def __init__(
        self, device: str, side: Side, track: Track, analysis: Analysis, start: int
    ) -> None:
        self._gait = Gait()
        super().__init__(device, side, track, analysis, start)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._gait.interrupt()
        self._ticks_until_s = self._walks_until_s = -math.inf
        self._since_s = self._share = self._pace_hz = self._behind = self._most = 0.0

    def look_ahead(self, start: int, stop: int, events: list[Event]) -> None:
        rate_hz = self.track.rate_hz
        if start < self._ticks_until_s * rate_hz and self.analysis.ahead_ms is not None:
            apart = max(round(TICK_S * rate_hz), 1)
            last = min(stop, math.ceil(self._ticks_until_s * rate_hz))
            for index in range(start + -start % apart, last, apart):
                now_s = self.now_s(index)
                events.append(Tick(self.device, self.side, now_s, now_s, 0))

    def share_at(self, position: float) -> float | None:
        time_s = position / self.track.rate_hz
        if time_s > self._walks_until_s:
            return None
        elapsed_s, behind, pace_hz = max(time_s - self._since_s, 0.0), self._behind, self._pace_hz
        takes_s = max(CATCH_UP_S, -behind / pace_hz, behind / pace_hz / (FASTEST - 1))
        share = self._share + pace_hz * elapsed_s + behind * min(elapsed_s / takes_s, 1.0)
        return min(share, self._most) % 1

    def observe(self, contact: HeelStrike | ToeOff) -> None:
        gait, struck = self._gait, isinstance(contact, HeelStrike)
        gait.add(contact)
        self._ticks_until_s = -math.inf if struck else contact.time_s + LONGEST_SWING_S
        shown = self.share_at(self.reached - 1)
        if shown is None and not struck:
            return  # A phase begins with a strike.
        stance_s = gait.stances.usual_s or FIRST_STANCE_S
        stride_s = stance_s + (gait.swings.usual_s or FIRST_SWING_S)
        begins, ends = (0.0, stance_s / stride_s) if struck else (stance_s / stride_s, 1.0)
        self._since_s, self._pace_hz = (self.reached - 1) / self.track.rate_hz, 1 / stride_s
        wanted = begins + max(self._since_s - contact.time_s, 0.0) / stride_s
        self._behind = 0.0 if shown is None else (wanted - shown + 0.5) % 1 - 0.5
        self._share = wanted - self._behind
        self._most = max(ends + OVERRUN, self._share)
        self._walks_until_s = contact.time_s + (ends - begins + GIVE_UP) * stride_s
