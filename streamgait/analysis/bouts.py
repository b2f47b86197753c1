"""Walks from their first strike to their last, as a day's recording is made of."""

import math
from collections import defaultdict
from dataclasses import dataclass

from streamgait.analysis.strides import LONGEST_STRIDE_S
from streamgait.channels import Side
from streamgait.events import Bout, Detail, Event, HeelStrike, Stride, seconds

PAUSE_S = LONGEST_STRIDE_S
"""So long without a strike ends a bout."""
FEWEST_STRIDES = 2
"""Of one foot, as in Mobilise-D's definition. Fewer are a shift of place, and no walk."""
MEASURED_SHARE = 0.5
"""Of a foot's strides must have a length, for the others to count as their mean."""


@dataclass(frozen=True, slots=True)
class Pause(Detail):
    """A sensor has seen no strike in the PAUSE_S before `time_s`. It is never reported."""


@dataclass(slots=True)
class _Tally:
    strikes: int = 0
    strides: int = 0
    strides_s: float = 0.0
    measured: int = 0
    measured_m: float = 0.0


class BoutCounter:
    def __init__(self) -> None:
        self._feet: defaultdict[Side, _Tally] = defaultdict(_Tally)
        self._first: HeelStrike | None = None
        self._last_s = -math.inf

    def add_strike(self, strike: HeelStrike) -> list[Event]:
        """It ends the last bout, if the sensor that should have has fallen silent."""
        ended = self.end(strike.detected_s) if strike.time_s - self._last_s > PAUSE_S else []
        self._first = self._first or strike
        self._last_s = max(self._last_s, strike.time_s)
        self._feet[strike.side].strikes += 1
        return ended

    def add_stride(self, stride: Stride) -> None:
        if self._first:
            foot = self._feet[stride.side]
            foot.strides += 1
            foot.strides_s += stride.stride_s
            foot.measured += stride.length_m is not None
            foot.measured_m += stride.length_m or 0.0

    def add_pause(self, pause: Pause) -> list[Event]:
        """It ends the bout, unless another sensor has seen a later strike."""
        is_last = seconds(pause.time_s - PAUSE_S + 1e-6) >= self._last_s
        return self.end(pause.detected_s) if is_last else []

    def end(self, now_s: float) -> list[Event]:
        first, self._first = self._first, None
        feet = [foot for side, foot in self._feet.items() if side] or list(self._feet.values())
        self._feet.clear()
        if not first or max(foot.strides for foot in feet) < FEWEST_STRIDES:
            return []
        strikes = sum(foot.strikes for foot in feet)
        stride_s = sum(foot.strides_s for foot in feet) / sum(foot.strides for foot in feet)
        distances_m = [
            foot.measured_m / foot.measured * foot.strides
            for foot in feet
            if foot.measured and foot.measured >= MEASURED_SHARE * foot.strides
        ]
        return [
            Bout(
                first.device,
                None,
                first.time_s,
                now_s,
                seconds(self._last_s - first.time_s),
                strikes if feet[1:] else 2 * strikes - 1,
                round(120 / stride_s, 2),
                round(sum(distances_m) / len(distances_m), 2) if distances_m else None,
            )
        ]
