"""Minimum toe clearance of each swing: measured from a marker, or estimated from a foot IMU."""

import math
from collections import deque
from statistics import median

import numpy as np

from streamgait.analysis.meter import Meter
from streamgait.analysis.toe_cycle import MARGIN_S, cycle_features
from streamgait.channels import GRAVITY_M_S2
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, Mtc, ToeCycle, ToeOff, seconds
from streamgait.kernels.curves import deepest_dip
from streamgait.kernels.strapdown import integrate_height, track_up
from streamgait.samples import Floats

RATE_HZ = 100.0
SHALLOWEST_DIP_MM = 0.5
LONGEST_STANCE_S = 1.5
"""Of a longer stance, only the end counts."""
HIDDEN_S = 0.035
"""A point that waited this long for its sample lies in a gap."""


class _ClearanceMeter(Meter):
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


class MarkerClearance(_ClearanceMeter):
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
        return _second_derivative(window[:, 2] / 1000)


class ImuClearance(_ClearanceMeter):
    """Reports once the foot lies flat again, which anchors the integration's far end.

    Each millimetre of error in the toe's distance from the sensor costs about 0.4 mm of clearance.
    Unless given, it is therefore learnt: the ball of the foot is the point that just stays on the
    ground while the foot pivots at push-off, and the toes reach a fixed length beyond it.
    """

    method = "imu"
    SENSOR_HEIGHT_MM = 50.0
    TOES_MM = 65.0
    """About a quarter of an adult's foot."""
    USUAL_REST_DEG_S, FASTEST_REST_DEG_S = 18.0, 40.0
    """How still a foot lies. A shank keeps turning faster, and so gets no estimate."""

    def __init__(
        self, track: Track, with_cycles: bool, offset_mm: tuple[float, float] | None
    ) -> None:
        super().__init__(track, with_cycles)
        self._offset_mm = offset_mm
        self._reaches_mm: deque[float] = deque(maxlen=31)
        self._rests_deg_s: deque[float] = deque(maxlen=31)
        self._pending: tuple[HeelStrike, int, float, float] | None = None
        self._toe = self._up = np.zeros(3)  # in the sensor's frame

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
        broken = not isinstance(event, HeelStrike | ToeOff)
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
        turning = np.convolve(np.linalg.norm(imu[:, 3:6], axis=1), np.ones(7) / 7, "same")
        turning[:3] = turning[-3:] = np.nan
        turning = np.nan_to_num(turning, nan=np.inf)
        if lift < 10 or len(imu) < land + 10:
            return None
        first, last = int(turning[:lift].argmin()), land + int(turning[land:].argmin())
        stride = imu[first : last + 1]
        self._rests_deg_s.append(turning[last])
        if median(self._rests_deg_s) > self.USUAL_REST_DEG_S or np.isnan(stride).any():
            return None
        if max(turning[first], turning[last]) > self.FASTEST_REST_DEG_S:
            return None
        if stride[lift - first : land - first, -1].max() > HIDDEN_S:
            return None
        up, end = (_direction(imu[at - 3 : at + 4, :3].sum(axis=0)) for at in (first, last))
        ups, sensor_m = np.empty((len(stride), 3)), np.empty(len(stride))
        track_up(stride, 1 / RATE_HZ, _triple(up), _triple(end), ups)
        integrate_height(stride, ups, 1 / RATE_HZ, land - first, sensor_m)

        # The foot pitches toe down at push-off, so seen from the foot, up leans away from the toe.
        lift, land = lift - first, land - first
        forward = _direction(up * (ups[lift] @ up) - ups[lift])
        pitch_sine, sag = ups @ forward, ups @ up - 1
        ahead_mm, below_mm = self._offset_mm or (0.0, self.SENSOR_HEIGHT_MM)
        heights_mm = 1000 * sensor_m - below_mm * sag
        if not self._offset_mm:
            steep = pitch_sine[: lift + 3] < -0.35
            if steep.any():
                self._reaches_mm.append(
                    (heights_mm[: lift + 3] / -pitch_sine[: lift + 3].clip(max=-0.35))[steep].min()
                )
            if not self._reaches_mm or not -30 < (ball_mm := median(self._reaches_mm)) < 260:
                return None
            ahead_mm = ball_mm + self.TOES_MM
        heights_mm += ahead_mm * pitch_sine
        self._up, self._toe = ups[lift], (ahead_mm * forward - below_mm * up) / 1000
        found = lowest_point(heights_mm[lift : land + 5], (land - lift) / RATE_HZ)
        return found and ((first + lift) / RATE_HZ + found[0], found[1])

    def _toe_acceleration(self, window: Floats) -> Floats:
        """The window runs from one toe off to the next, where the foot stands as it did before."""
        if len(window) < 10 or not self._up.any():
            return np.full(len(window), np.nan)
        lead = round(MARGIN_S * RATE_HZ)
        ups = np.empty((len(window) - lead, 3))
        track_up(window[lead:], 1 / RATE_HZ, _triple(self._up), _triple(self._up), ups)
        about_sensor = _second_derivative(ups @ self._toe)
        vertical = (window[lead:, :3] * ups).sum(axis=1) - GRAVITY_M_S2 + about_sensor
        return np.pad(vertical, (lead, 0), mode="edge")


def _second_derivative(values: Floats) -> Floats:
    return np.pad(np.diff(values, 2) * RATE_HZ**2, 1, mode="edge")


def _triple(vector: Floats) -> tuple[float, float, float]:
    x, y, z = vector.tolist()
    return x, y, z


def _direction(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)
