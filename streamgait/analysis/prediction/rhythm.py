"""Counts the strike forecasts, and those whose strike never came.

Strike forecasts from the contacts alone, for sensors that do not see the swing.

A swing lasts about as long as this foot's recent ones. How the stance before it, the double support
and the other foot's last stride differed from their usual says some more.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from statistics import median

from streamgait.analysis.notices import SwingTick
from streamgait.analysis.strides import LONGEST_STRIDE_S, OTHER_SIDE
from streamgait.channels import Side
from streamgait.events import Event, Gap, HeelStrike, SensorFault, StrikeForecast, ToeOff

REMEMBERED = 9
"""Strides. Their median is unmoved by a turn, and follows a new pace within five."""
FIRST_SWING_S = 0.42
LONGEST_SWING_S = 1.3
"""A foot that is up for longer has stopped on its way."""
MAX_ODD_S = 0.08
"""A stance that is odder than this holds a pause, which says no more of the swing."""
WEIGHTS = (0.16, 0.13, -0.21, 0.12, -0.01)
"""Of `cues`. `python -m benchmarks ahead` fits them and REACH on gaitpdb, and tests on gaitndd."""
REACH = (-2.04, 1.98)
"""Of the 90% interval, in this foot's recent mean errors."""
FIRST_ERROR_S, FIRST_WORTH, ERRORS, WORST_ERROR_S = 0.03, 1, 16, 0.1
"""The mean error starts from the first, which counts as so many, and follows the last ones."""
TICK_S = 0.01


class Spans:
    """The latest durations of one part of the stride."""

    def __init__(self) -> None:
        self._spans_s: deque[float] = deque(maxlen=REMEMBERED)
        self.usual_s = self.oddness_s = 0.0

    def add(self, span_s: float, longest_s: float) -> None:
        self.oddness_s = 0.0
        if 0 < span_s < longest_s:
            if self._spans_s:
                self.oddness_s = min(max(span_s - self.usual_s, -MAX_ODD_S), MAX_ODD_S)
            self._spans_s.append(span_s)
            self.usual_s = median(self._spans_s)


@dataclass
class Gait:
    """One foot's rhythm."""

    strike_s: float = float("-inf")
    toe_off_s: float = float("-inf")
    stances: Spans = field(default_factory=Spans)
    swings: Spans = field(default_factory=Spans)

    def add(self, contact: HeelStrike | ToeOff) -> None:
        in_stance = self.strike_s > self.toe_off_s
        if isinstance(contact, HeelStrike):
            self.swings.add(0 if in_stance else contact.time_s - self.toe_off_s, LONGEST_SWING_S)
            self.strike_s = contact.time_s
        else:
            stance_s = contact.time_s - self.strike_s if in_stance else 0
            self.stances.add(stance_s, LONGEST_STRIDE_S - LONGEST_SWING_S)
            self.toe_off_s = contact.time_s

    def interrupt(self) -> None:
        self.strike_s = self.toe_off_s = float("-inf")


@dataclass
class _LegRhythm(Gait):
    supports: Spans = field(default_factory=Spans)
    errors_s: deque[float] = field(default_factory=lambda: deque(maxlen=ERRORS))
    expected_s: float | None = None
    is_told: bool = False


class Rhythm:
    """Plans a forecast at each toe off, and gives it with the first tick at which it is due."""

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
                leg.errors_s.append(min(abs(event.time_s - leg.expected_s), WORST_ERROR_S))
            leg.expected_s = None
        elif isinstance(event, ToeOff):
            (leg := self._legs[event.side]).add(event)
            other = self._other(event.side)
            leg.supports.add(event.time_s - other.strike_s, event.time_s - leg.strike_s)
            odd_s = sum(w * cue for w, cue in zip(WEIGHTS, self.cues(event.side), strict=True))
            leg.expected_s, leg.is_told = event.time_s + self.usual_s(event.side) + odd_s, False

    def usual_s(self, side: Side) -> float:
        """How long this foot swings."""
        return self._legs[side].swings.usual_s or self._other(side).swings.usual_s or FIRST_SWING_S

    def cues(self, side: Side) -> tuple[float, ...]:
        """By how much the last of each part of the stride was longer than usual."""
        leg, other = self._legs[side], self._other(side)
        parts = leg.swings, leg.stances, leg.supports, other.swings, other.stances
        return tuple(part.oddness_s for part in parts)

    def mean_error_s(self, side: Side) -> float:
        errors_s = self._legs[side].errors_s
        return (sum(errors_s) + FIRST_WORTH * FIRST_ERROR_S) / (len(errors_s) + FIRST_WORTH)

    def tick(self, tick: SwingTick) -> list[Event]:
        leg = self._legs[tick.side]
        if leg.expected_s is None or leg.is_told:
            return []
        if tick.detected_s + TICK_S / 2 < leg.expected_s - self._ahead_s:
            return []
        leg.is_told, error_s = True, self.mean_error_s(tick.side)
        low_s, high_s = (leg.expected_s + reach * error_s for reach in REACH)
        times_s = leg.expected_s, low_s, high_s
        return [StrikeForecast.made(tick.device, tick.side, tick.detected_s, *times_s)]

    def _other(self, side: Side) -> _LegRhythm:
        return self._legs[OTHER_SIDE[side]] if side else _LegRhythm()


MET_S = 0.25
"""A strike that lies further from a forecast is not the one that was meant."""
PATIENCE_S = 1.0
"""By so long after the predicted instant, any detector has reported its strike."""


class ForecastTally:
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
