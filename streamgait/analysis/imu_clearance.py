"""Minimum toe clearance estimated from a foot IMU."""

import math
from collections import deque
from statistics import median, median_low

import numpy as np

from streamgait.analysis.clearance import (
    HIDDEN_S,
    RATE_HZ,
    ClearanceMeter,
    lowest_point,
    second_derivative,
)
from streamgait.analysis.toe_cycle import MARGIN_S
from streamgait.channels import GRAVITY_M_S2
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, ToeOff
from streamgait.kernels import strapdown
from streamgait.samples import Floats

SENSOR_HEIGHT_M = 0.05
TOES_M = 0.065
"""About a quarter of an adult's foot."""
USUAL_REST_DEG_S, FASTEST_REST_DEG_S = 18.0, 40.0
"""How still a foot lies. A shank keeps turning faster, and so gets no estimate."""


class ImuClearance(ClearanceMeter):
    """Reports once the foot lies flat again, which anchors the integration's far end.

    Each millimetre of error in the toe's distance from the sensor costs about 0.4 mm of clearance.
    Unless given, it is therefore learnt: the ball of the foot is the point that just stays on the
    ground while the foot pivots at push-off, and the toes reach a fixed length beyond it.
    """

    method = "imu"

    def __init__(
        self, track: Track, with_cycles: bool, offset_mm: tuple[float, float] | None
    ) -> None:
        super().__init__(track, with_cycles)
        self._offset_mm = offset_mm
        self._pivots_m: deque[float] = deque(maxlen=31)
        self._rests_deg_s: deque[float] = deque(maxlen=31)
        self._pending: tuple[HeelStrike, int, float, float] | None = None
        self._toe = self._up = (0.0, 0.0, 0.0)  # in the sensor's frame

    def on_strike(self, strike: HeelStrike) -> list[Event]:
        events = self._give_up(strike.detected_s)
        self._swing_start_s = self.toe_off_s
        if self.toe_off_s is not None:
            self._pending = strike, self.stride, self._stance(self.toe_off_s)[0], self.toe_off_s
            self.due_s = max(
                strike.time_s + 0.85 * (strike.time_s - self.toe_off_s), strike.detected_s
            )
        elif self.stride:
            events += self._event(strike, self.stride, strike.detected_s, None)
        return events

    def observe(self, event: Event) -> list[Event]:
        broken = not isinstance(event, (HeelStrike, ToeOff))
        return (self._give_up(event.detected_s) if broken else []) + super().observe(event)

    def wake(self, now_s: float) -> list[Event]:
        assert self._pending
        strike, stride, stance_from_s, toe_off_s = self._pending
        start_s = round(stance_from_s * RATE_HZ) / RATE_HZ
        imu = self.track.window(start_s, self.due_s, now_s)
        self._pending, self.due_s = None, math.inf
        lift, land = (round((time_s - start_s) * RATE_HZ) for time_s in (toe_off_s, strike.time_s))
        found = self._estimate(imu, lift, land)
        return self._event(strike, stride, now_s, found and (start_s + found[0], found[1]))

    def _give_up(self, now_s: float) -> list[Event]:
        pending, self._pending, self.due_s = self._pending, None, math.inf
        return self._event(pending[0], pending[1], now_s, None) if pending else []

    def _estimate(self, imu: Floats, lift: int, land: int) -> tuple[float, float] | None:
        """`lift` and `land` are the rows of the toe off and the strike."""
        if not (self.track.is_true_to_scale and (rests := self._rests(imu, lift, land))):
            return None
        first, last = rests
        stride, lift, land = imu[first : last + 1], lift - first, land - first
        if not stride[lift:land, -1].max() <= HIDDEN_S:
            return None
        ups, heights_m = np.empty((len(stride), 3)), np.empty(len(stride))
        start, end = strapdown.up_at_rest(imu, first), strapdown.up_at_rest(imu, last)
        strapdown.track_up(stride, 1 / RATE_HZ, start, end, ups)
        strapdown.integrate_height(stride, ups, 1 / RATE_HZ, land, heights_m)
        if math.isnan(heights_m[-1]) or not (offset_m := self._offset_m(ups, heights_m, lift)):
            return None
        self._up = tuple(ups[lift].tolist())
        self._toe = strapdown.foot_point(ups, lift, *offset_m)
        toe_mm = 1000 * (heights_m + ups @ self._toe + offset_m[1])
        found = lowest_point(toe_mm[lift : land + 5], (land - lift) / RATE_HZ)
        return found and ((first + lift) / RATE_HZ + found[0], found[1])

    def _rests(self, imu: Floats, lift: int, land: int) -> tuple[int, int] | None:
        """The rows of foot flat before and after the swing."""
        first, first_deg_s = strapdown.stillest(imu, 0, lift)
        last, last_deg_s = strapdown.stillest(imu, land + 2, len(imu))
        self._rests_deg_s.append(last_deg_s)
        lies_flat = median(self._rests_deg_s) <= USUAL_REST_DEG_S
        still = max(first_deg_s, last_deg_s) <= FASTEST_REST_DEG_S
        return (first, last) if lies_flat and still else None

    def _offset_m(self, ups: Floats, heights_m: Floats, lift: int) -> tuple[float, float] | None:
        """How far the toe is ahead of and below the sensor."""
        if self._offset_mm:
            return self._offset_mm[0] / 1000, self._offset_mm[1] / 1000
        self._pivots_m.append(strapdown.pivot_distance(ups, heights_m, lift, SENSOR_HEIGHT_M))
        ball_m = median_low(self._pivots_m)
        return (ball_m + TOES_M, SENSOR_HEIGHT_M) if -0.03 < ball_m < 0.26 else None

    def _toe_acceleration(self, window: Floats) -> Floats:
        """The window runs from one toe off to the next, where the foot stands as it did before."""
        if len(window) < 10 or not any(self._up):
            return np.full(len(window), np.nan)
        lead = round(MARGIN_S * RATE_HZ)
        ups = np.empty((len(window) - lead, 3))
        strapdown.track_up(window[lead:], 1 / RATE_HZ, self._up, self._up, ups)
        about_sensor = second_derivative(ups @ self._toe)
        vertical = (window[lead:, :3] * ups).sum(axis=1) - GRAVITY_M_S2 + about_sensor
        return np.pad(vertical, (lead, 0), mode="edge")
