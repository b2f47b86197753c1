"""A sequential test of whether a symmetry index has left its usual level, and turns to leave out.

It is Page's cumulative sum, with each pair's say limited. Strides are not independent, and an
index may flip between two levels, so no few pairs can raise an alarm, however far off they lie.
"""

from collections import deque

from streamgait.analysis.baseline import Usual

ALARM_PAIRS = 9.0
"""The evidence for an alarm. A pair gives from -1 at the usual level to 1 at two margins off."""
DRIFT, MOST_DRIFT = 0.02, 2.0
"""A sensor's gain wanders, and its timing with it. The usual level follows by this share of the
margin for each pair, and by so many margins in all, so that a slow change must be larger."""
TURN_SHARE, TURN_MEMORY = 0.1, 9
"""A stride that differs by this share from the median of so many before is of a turn or a halt."""


class Departure:
    """The margin is the walker's own spread, or the `least` change of the index that counts."""

    def __init__(self, usual: Usual, least: float) -> None:
        self._usual, self._margin = usual.index, max(least, usual.spread)
        self._drift = 0.0
        self._rise = self._fall = 0.0
        self._alarmed = False

    def observe(self, index: float) -> bool:
        """True once for each departure. It rearms when the evidence has all gone again."""
        off = (index - self._usual) / self._margin - self._drift
        self._rise, self._fall = _weigh(self._rise, off), _weigh(self._fall, -off)
        evidence, was_alarmed = max(self._rise, self._fall), self._alarmed
        self._alarmed = evidence > 0 if was_alarmed else evidence >= ALARM_PAIRS
        if not self._alarmed:
            self._drift = _within(self._drift + _within(off, DRIFT), MOST_DRIFT)
        return self._alarmed and not was_alarmed


def _weigh(evidence: float, off: float) -> float:
    return min(max(evidence + _within(off - 1, 1.0), 0.0), ALARM_PAIRS)


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class Turns:
    """An insole sees no heading, but a turn breaks the rhythm."""

    def __init__(self) -> None:
        self._strides_s: deque[float] = deque(maxlen=TURN_MEMORY)
        self._steady = 0

    @property
    def is_turning(self) -> bool:
        """Whether either foot's latest stride was out of rhythm."""
        return self._steady < 2

    def observe(self, stride_s: float) -> None:
        self._strides_s.append(stride_s)
        usual_s = sorted(self._strides_s)[len(self._strides_s) // 2]
        self._steady = self._steady + 1 if abs(stride_s / usual_s - 1) < TURN_SHARE else 0
