"""Minimum toe clearance of each swing: its definition, and its measurement from a marker."""

import math
from statistics import median

import numpy as np

from streamgait.analysis.meter import Meter
from streamgait.analysis.toe_cycle import MARGIN_S, cycle_features
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, Mtc, ToeCycle, ToeOff, seconds
from streamgait.kernels.curves import deepest_dip
from streamgait.samples import Floats

RATE_HZ = 100.0
SHALLOWEST_DIP_MM = 0.5
LONGEST_STANCE_S = 1.5
"""Of a longer stance, only the end counts."""
HIDDEN_S = 0.035
"""A point that waited this long for its sample lies in a gap."""


class ClearanceMeter(Meter):
    method: str

    def __init__(self, track: Track, with_cycles: bool) -> None:
        super().__init__(track)
        self._with_cycles = with_cycles
        self._swing_start_s: float | None = None

    def on_toe_off(self, toe_off: ToeOff) -> list[Event]:
        """A toe off ends the cycle that holds the last swing."""
        start_s, self._swing_start_s = self._swing_start_s, None
        if not self._with_cycles or start_s is None or self.strike_s is None:
            return []
        window = self.track.window(start_s - MARGIN_S, toe_off.time_s, toe_off.detected_s)
        features = cycle_features(self._toe_acceleration(window), self.strike_s - start_s, RATE_HZ)
        head = toe_off.device, toe_off.side, toe_off.time_s, toe_off.detected_s
        return [ToeCycle(*head, self.stride - 1, features)] if features else []

    def _toe_acceleration(self, window: Floats) -> Floats:
        raise NotImplementedError

    def _stance(self, toe_off_s: float) -> tuple[float, float]:
        """When the stance before a swing began, and how long it lasted."""
        length_s = (
            0.7 if self.strike_s is None else min(toe_off_s - self.strike_s, LONGEST_STANCE_S)
        )
        return toe_off_s - length_s, length_s

    def _event(
        self, strike: HeelStrike, stride: int, now_s: float, found: tuple[float, float] | None
    ) -> list[Event]:
        time_s, mtc_mm = (seconds(found[0]), round(found[1], 2)) if found else (strike.time_s, None)
        return [Mtc(strike.device, strike.side, time_s, now_s, stride, mtc_mm, self.method)]


def lowest_point(heights_mm: Floats, swing_s: float) -> tuple[float, float] | None:
    """The time and height of the minimum between the two peaks of a swing that starts at 0 s."""
    samples = swing_s * RATE_HZ
    index, depth_mm = deepest_dip(heights_mm, round(0.25 * samples), round(0.92 * samples))
    if depth_mm < SHALLOWEST_DIP_MM:
        return None
    before, at, after = heights_mm[index - 1 : index + 2].tolist()
    if not before >= at <= after:
        return None
    shift = (before - after) / (2 * (before - 2 * at + after) or 1)  # the parabola's vertex
    return (index + shift) / RATE_HZ, at - (before - after) * shift / 4


class MarkerClearance(ClearanceMeter):
    """Reports at the strike that ends the swing. Foot flat is 30 to 60% of the stance before."""

    method = "marker"

    def on_strike(self, strike: HeelStrike) -> list[Event]:
        self._swing_start_s = self.toe_off_s
        if self.toe_off_s is None and not self.stride:
            return []
        return self._event(strike, self.stride, strike.detected_s, self._measure(strike))

    def _measure(self, strike: HeelStrike) -> tuple[float, float] | None:
        if self.toe_off_s is None:
            return None
        now_s, start_s = strike.detected_s, round(self.toe_off_s * RATE_HZ) / RATE_HZ
        stance_from_s, stance_s = self._stance(self.toe_off_s)
        flat = self.track.window(
            stance_from_s + 0.3 * stance_s, stance_from_s + 0.6 * stance_s, now_s
        )
        flat_mm = [height for height in flat[:, 2].tolist() if math.isfinite(height)]
        swing = self.track.window(start_s, min(strike.time_s + 0.04, now_s - 0.01), now_s)
        if not flat_mm or np.isnan(swing[:-1, 2]).any():
            return None
        if not (found := lowest_point(swing[:, 2].copy(), strike.time_s - start_s)):
            return None
        index = round(found[0] * RATE_HZ)
        if swing[max(index - 5, 0) : index + 3, -1].max() > HIDDEN_S:
            return None
        return start_s + found[0], found[1] - median(flat_mm)

    def _toe_acceleration(self, window: Floats) -> Floats:
        return second_derivative(window[:, 2] / 1000)


def second_derivative(values: Floats) -> Floats:
    return np.pad(np.diff(values, 2) * RATE_HZ**2, 1, mode="edge")
