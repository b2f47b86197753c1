"""Counts the strike forecasts, and those whose strike never came."""

import math

from streamgait.channels import Side
from streamgait.events import Event, HeelStrike, StrikeForecast

MET_S = 0.25
"""A strike that lies further from a forecast is not the one that was meant."""
PATIENCE_S = 1.0
"""By so long after the predicted instant, any detector has reported its strike."""


class Ledger:
    def __init__(self) -> None:
        self.made = self._unmet = 0
        self._open: dict[Side, float] = {}

    def observe(self, event: Event) -> None:
        if isinstance(event, StrikeForecast):
            self.made += 1
            self._unmet += event.side in self._open
            self._open[event.side] = event.strike_s
        elif isinstance(event, HeelStrike):
            off_s = abs(event.time_s - self._open.get(event.side, math.inf))
            if off_s <= MET_S:
                del self._open[event.side]

    def unmet(self, now_s: float) -> int:
        return self._unmet + sum(now_s - due_s > PATIENCE_S for due_s in self._open.values())
