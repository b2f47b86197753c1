"""The definition of a swing's minimum toe clearance, and what its meters share for any sensor."""

from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from streamgait.analysis.meters import Meter
from streamgait.analysis.toe_cycle import MARGIN_S, cycle_features
from streamgait.detectors.buffer import SignalBuffer
from streamgait.events import Event, HeelStrike, Mtc, ToeCycle, ToeOff, seconds
from streamgait.kernels.curves import deepest_dip
from streamgait.samples import Floats

RATE_HZ = 100.0
MIN_DIP_MM = 0.5
"""A shallower dip between the toe's two peaks is no minimum."""
MAX_STANCE_S = 1.5
"""Of a longer stance, only the end counts."""
MAX_HOLE_S = 0.035
"""A grid point that waited longer than this for its sample was interpolated across a gap."""
POSSIBLE_MM = (-10.0, 400.0)
"""The heights that are reported. A marker on a shoe's tip dips a little below its height at rest,
but no toe goes through the floor."""
MAX_TURN_DEG = 30.0
"""A stride that changes direction by more is a turn."""
RUNNING_STANCE, RUNNING_STANCE_S = 0.45, 0.38
"""A stance that is a smaller share of its stride, or shorter, is a runner's."""
LEVEL_STRIDES, MIN_FOR_LEVEL = 15, 3
"""A foot's usual clearance is the median of this many last ones, and needs at least this many."""


class Swing(NamedTuple):
    """The toe's heights that a meter found in one swing.

    `lowest` is the time and height of the minimum, if the swing has one.
    """

    lowest: tuple[float, float] | None
    mid_swing_mm: float | None
    sd_mm: float | None = None


class ClearanceMeter(Meter):
    """The base of the meters that report each swing's toe clearance, from a marker or an IMU."""

    method: str
    warm_up_s = 0.3

    @classmethod
    def warm_up(cls) -> None:
        deepest_dip(np.arange(50) / 100, 1, 9)
        cycle_features(np.arange(50) / 100, 0.1, RATE_HZ)

    def __init__(self, buffer: SignalBuffer, with_cycles: bool) -> None:
        super().__init__(buffer)
        self._with_cycles = with_cycles
        self._swing_start_s: float | None = None
        self._recent_mm: deque[float] = deque(maxlen=LEVEL_STRIDES)

    def on_toe_off(self, toe_off: ToeOff) -> list[Event]:
        """Report the features of the toe cycle that this toe off ends, if they are needed."""
        start_s, self._swing_start_s = self._swing_start_s, None
        if not self._with_cycles or start_s is None or self.strike_s is None:
            return []
        window = self.buffer.window(start_s - MARGIN_S, toe_off.time_s, toe_off.detected_s)
        features = cycle_features(self._toe_acceleration(window), self.strike_s - start_s, RATE_HZ)
        head = toe_off.device, toe_off.side, toe_off.time_s, toe_off.detected_s
        return [ToeCycle(*head, self.stride - 1, features)] if features else []

    def _toe_acceleration(self, window: Floats) -> Floats:
        raise NotImplementedError

    def _stance(self, toe_off_s: float) -> tuple[float, float]:
        """When the stance before a swing began, and how long it lasted."""
        length_s = 0.7
        if self.strike_s is not None:
            length_s = min(toe_off_s - self.strike_s, MAX_STANCE_S)
        return toe_off_s - length_s, length_s

    def _is_running(self, strike: HeelStrike) -> bool:
        if self.strike_s is None or self.toe_off_s is None:
            return False
        longest_s = max(RUNNING_STANCE * (strike.time_s - self.strike_s), RUNNING_STANCE_S)
        return self.toe_off_s - self.strike_s < longest_s

    def _event(
        self, strike: HeelStrike, stride: int, now_s: float, swing: Swing | None = None
    ) -> list[Event]:
        """The `Mtc` event of the swing that ends with this strike. Without `swing`, it is null."""
        lowest, mid_mm, sd_mm = swing or Swing(None, None)
        time_s, mtc_mm = (seconds(lowest[0]), _possible(lowest[1])) if lowest else (0.0, None)
        change_mm = None
        if mtc_mm is not None:
            if len(self._recent_mm) >= MIN_FOR_LEVEL:
                change_mm = round(mtc_mm - median(self._recent_mm), 2)
            self._recent_mm.append(mtc_mm)
        head = strike.device, strike.side, strike.time_s if mtc_mm is None else time_s, now_s
        heights = _possible(mid_mm), sd_mm and round(sd_mm, 2), change_mm
        return [Mtc(*head, stride, mtc_mm, self.method, *heights)]


def _possible(height_mm: float | None) -> float | None:
    if height_mm is not None and POSSIBLE_MM[0] < height_mm < POSSIBLE_MM[1]:
        return round(height_mm, 2)
    return None


def lowest_point(heights_mm: Floats, swing_s: float) -> tuple[float, float] | None:
    """The time and height of the minimum between the two peaks of a swing that starts at 0 s."""
    samples = swing_s * RATE_HZ
    index, depth_mm = deepest_dip(heights_mm, round(0.25 * samples), round(0.92 * samples))
    if depth_mm < MIN_DIP_MM:
        return None
    before, at, after = heights_mm[index - 1 : index + 2].tolist()
    if not before >= at <= after:
        return None
    shift = (before - after) / (2 * (before - 2 * at + after) or 1)  # the parabola's vertex
    return (index + shift) / RATE_HZ, at - (before - after) * shift / 4


def second_derivative(values: Floats) -> Floats:
    return np.pad(np.diff(values, 2) * RATE_HZ**2, 1, mode="edge")
