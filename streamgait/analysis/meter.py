"""The base of analyses that read one foot's signal around its events."""

import math

from streamgait.analysis.strides import LONGEST_STRIDE_S
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, ToeOff


class Meter:
    """Keeps the times of the current stride, and numbers strides as `Stride` events do."""

    due_s = math.inf
    """`wake` is called once the signal reaches this time."""

    def __init__(self, track: Track) -> None:
        self.track = track
        self.stride = 0
        self.strike_s: float | None = None
        self.toe_off_s: float | None = None

    def observe(self, event: Event) -> list[Event]:
        events: list[Event] = []
        if isinstance(event, HeelStrike):
            if self.strike_s is not None and event.time_s - self.strike_s > LONGEST_STRIDE_S:
                self.strike_s = None
            if self.toe_off_s is not None and not 0.1 < event.time_s - self.toe_off_s < 2:
                self.toe_off_s = None
            events = self.on_strike(event)
            self.stride += 1
            self.strike_s, self.toe_off_s = event.time_s, None
        elif isinstance(event, ToeOff):
            events = self.on_toe_off(event)
            self.toe_off_s = event.time_s
        else:
            self.strike_s = self.toe_off_s = None
        return events

    def on_strike(self, strike: HeelStrike) -> list[Event]:
        return []

    def on_toe_off(self, toe_off: ToeOff) -> list[Event]:
        return []

    def wake(self, now_s: float) -> list[Event]:
        return []

    def flush(self, now_s: float) -> list[Event]:
        """What it owes, if the signal that it waits for will not come."""
        return []
