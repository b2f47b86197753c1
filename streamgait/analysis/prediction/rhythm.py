"""Forecasts strikes from the contacts alone, for sensors that do not see the swing.

A swing lasts about as long as the foot's recent ones. That estimate is corrected by how far the
last swing, the stance, the double support and the other foot's last stride were from their medians.
`ForecastTally` counts how many forecasts, of any kind, came true.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from statistics import median

from streamgait.analysis.notices import SwingTick
from streamgait.analysis.strides import MAX_STRIDE_S, OTHER_SIDE
from streamgait.channels import Side
from streamgait.events import Event, Gap, HeelStrike, SensorFault, StrikeForecast, ToeOff

MEMORY_STRIDES = 9
"""The strides behind each median. A turn does not move it, and it follows a new pace within
five."""
FIRST_SWING_S = 0.42
"""The swing time that is assumed until one has been seen."""
MAX_SWING_S = 1.3
"""A foot that is up for longer has stopped on its way."""
MAX_DEVIATION_S = 0.08
"""A deviation from the median is limited to this. A larger one holds a pause, which says nothing
more about the swing."""
WEIGHTS = (0.16, 0.13, -0.21, 0.12, -0.01)
"""The weights of `Rhythm.cues`. `python -m benchmarks ahead` fits them and INTERVAL on gaitpdb, and
tests them on gaitndd."""
INTERVAL = (-2.04, 1.98)
"""The ends of the 90% interval, as multiples of this foot's recent mean error."""
PRIOR_ERROR_S, PRIOR_COUNT, KEPT_ERRORS, MAX_ERROR_S = 0.03, 1, 16, 0.1
"""A foot's mean error includes a prior error, which counts as PRIOR_COUNT forecasts. The rest are
its last KEPT_ERRORS errors, each limited to MAX_ERROR_S."""
TICK_S = 0.01
"""The time between two `SwingTick` notices."""


class Durations:
    """The latest durations of one gait phase, such as the swing, with their median.

    `deviation_s` is how much longer the latest one was than the median before it.
    """

    def __init__(self) -> None:
        self._durations_s: deque[float] = deque(maxlen=MEMORY_STRIDES)
        self.usual_s = self.deviation_s = 0.0

    def add(self, duration_s: float, longest_s: float) -> None:
        """Add a duration. One that is not between 0 and `longest_s` is ignored."""
        self.deviation_s = 0.0
        if 0 < duration_s < longest_s:
            if self._durations_s:
                longer_s = duration_s - self.usual_s
                self.deviation_s = min(max(longer_s, -MAX_DEVIATION_S), MAX_DEVIATION_S)
            self._durations_s.append(duration_s)
            self.usual_s = median(self._durations_s)


@dataclass
class FootTiming:
    """One foot's latest contacts, and the durations of its recent stances and swings."""

    strike_s: float = -math.inf
    toe_off_s: float = -math.inf
    stances: Durations = field(default_factory=Durations)
    swings: Durations = field(default_factory=Durations)

    def add(self, contact: HeelStrike | ToeOff) -> None:
        in_stance = self.strike_s > self.toe_off_s
        if isinstance(contact, HeelStrike):
            self.swings.add(0 if in_stance else contact.time_s - self.toe_off_s, MAX_SWING_S)
            self.strike_s = contact.time_s
        else:
            stance_s = contact.time_s - self.strike_s if in_stance else 0
            self.stances.add(stance_s, MAX_STRIDE_S - MAX_SWING_S)
            self.toe_off_s = contact.time_s

    def interrupt(self) -> None:
        self.strike_s = self.toe_off_s = -math.inf


@dataclass
class _LegRhythm(FootTiming):
    """One foot's timing, with the strike that `RhythmForecaster` expects of it and its recent
    errors."""

    supports: Durations = field(default_factory=Durations)
    errors_s: deque[float] = field(default_factory=lambda: deque(maxlen=KEPT_ERRORS))
    expected_s: float | None = None
    is_reported: bool = False


class RhythmForecaster:
    """Forecasts each foot's next strike from the timing of both feet's recent contacts.

    It plans a forecast at each toe off, and returns it at the first `SwingTick` at which it is due.
    """

    def __init__(self, ahead_s: float) -> None:
        self._ahead_s = ahead_s
        self._legs: defaultdict[Side, _LegRhythm] = defaultdict(_LegRhythm)

    def observe(self, event: Event) -> None:
        if isinstance(event, Gap | SensorFault):
            for side, leg in self._legs.items():
                if event.side in (side, None):
                    leg.interrupt()
                    leg.expected_s = None
        elif isinstance(event, HeelStrike):
            (leg := self._legs[event.side]).add(event)
            if leg.expected_s is not None:
                leg.errors_s.append(min(abs(event.time_s - leg.expected_s), MAX_ERROR_S))
            leg.expected_s = None
        elif isinstance(event, ToeOff):
            (leg := self._legs[event.side]).add(event)
            other = self._other(event.side)
            leg.supports.add(event.time_s - other.strike_s, event.time_s - leg.strike_s)
            cues = zip(WEIGHTS, self.cues(event.side), strict=True)
            correction_s = sum(weight * cue for weight, cue in cues)
            leg.expected_s = event.time_s + self.usual_s(event.side) + correction_s
            leg.is_reported = False

    def usual_s(self, side: Side) -> float:
        """This foot's median swing time, or else the other foot's, or else a typical one."""
        return self._legs[side].swings.usual_s or self._other(side).swings.usual_s or FIRST_SWING_S

    def cues(self, side: Side) -> tuple[float, ...]:
        """How much longer than its median each of five gait phases last was, in seconds."""
        leg, other = self._legs[side], self._other(side)
        parts = leg.swings, leg.stances, leg.supports, other.swings, other.stances
        return tuple(part.deviation_s for part in parts)

    def mean_error_s(self, side: Side) -> float:
        errors_s = self._legs[side].errors_s
        return (sum(errors_s) + PRIOR_COUNT * PRIOR_ERROR_S) / (len(errors_s) + PRIOR_COUNT)

    def tick(self, tick: SwingTick) -> list[Event]:
        leg = self._legs[tick.side]
        if leg.expected_s is None or leg.is_reported:
            return []
        if tick.detected_s + TICK_S / 2 < leg.expected_s - self._ahead_s:
            return []
        leg.is_reported, error_s = True, self.mean_error_s(tick.side)
        low_s, high_s = (leg.expected_s + multiple * error_s for multiple in INTERVAL)
        times_s = leg.expected_s, low_s, high_s
        return [StrikeForecast.made(tick.device, tick.side, tick.detected_s, *times_s)]

    def _other(self, side: Side) -> _LegRhythm:
        return self._legs[OTHER_SIDE[side]] if side else _LegRhythm()


MAX_MISS_S = 0.25
"""A forecast has come true if a strike of its foot lies within this time of it."""
MAX_DELAY_S = 1.0
"""By this long after the predicted instant, any detector has reported its strike."""


class ForecastTally:
    """Counts the strike forecasts that were made, and those whose strike never came."""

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
            if off_s <= MAX_MISS_S:
                del self._open[event.side]

    def unmet(self, now_s: float) -> int:
        return self._unmet + sum(now_s - due_s > MAX_DELAY_S for due_s in self._open.values())
