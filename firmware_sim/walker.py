"""A synthetic walker whose true events and toe clearances are known.

Each foot follows one trajectory: it lands on the heel, rolls flat, pivots on its ball, and swings
through two peaks with a minimum between them. Markers and IMU are both read off that trajectory,
and the force off its stance, so all three agree. It serves demos and tests, never accuracy claims.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamgait.channels import AXES, GRAVITY_M_S2
from streamgait.errors import UsageError
from streamgait.samples import Block, Floats

SIDES = ("left", "right")
SENSORS = {
    "force": ["force [N]"],
    "imu": [f"acc_{a} [m/s2]" for a in AXES] + [f"gyr_{a} [deg/s]" for a in AXES],
    "markers": [f"{marker}_{a} [mm]" for marker in ("toe", "heel") for a in AXES],
}
FOOT_M = 0.2
MARKER_HEIGHT_M = 0.04
TOES_M = 0.065
SENSOR_FROM_TOE_M = (-0.14, 0.04)  # along and above the sole
LANDING_PITCH = np.radians(20)
_BATCH = 256


@dataclass(frozen=True)
class Steps:
    """One foot's true strides: each strike, the toe off after it, and that swing's clearance."""

    strikes_s: Floats
    toe_offs_s: Floats
    clearances_mm: Floats


class Walker:
    """From `limp_from_s` on, the left stance lasts `limp` times as long."""

    def __init__(
        self,
        seed: int = 0,
        *,
        rate_hz: float = 300.0,
        sensors: Sequence[str] = ("force",),
        stride_s: float = 1.1,
        weight_n: float = 700.0,
        limp: float = 1.0,
        limp_from_s: float = 0.0,
    ) -> None:
        if unknown := set(sensors) - SENSORS.keys():
            raise UsageError(f"no sensor {unknown.pop()!r}; choose from {', '.join(SENSORS)}")
        self.rate_hz, self.sensors = rate_hz, tuple(dict.fromkeys(sensors))
        self.channels = tuple(
            f"{side}_{name}" for side in SIDES for kind in self.sensors for name in SENSORS[kind]
        )
        self._stride_s, self._weight_n = stride_s, weight_n
        self._limp, self._limp_from_s = limp, limp_from_s
        self._gait, self._noise = np.random.default_rng(seed).spawn(2)
        self._wander = np.zeros(3)
        self._table = np.empty((2, 0, 4))  # side, stride: strike, stance share, clearance, load
        self._next_strike_s = -(1.2 + 0.1 * self._gait.random()) * stride_s
        self._count = 0

    def steps(self, side: str, until_s: float) -> Steps:
        """The true strides that start within the first `until_s` seconds."""
        table = self._strides(SIDES.index(side), until_s)
        toe_offs_s = table[:-1, 0] + table[:-1, 1] * np.diff(table[:, 0])
        kept = (table[:-1, 0] >= 0) & (table[:-1, 0] < until_s)
        return Steps(table[:-1, 0][kept], toe_offs_s[kept], table[:-1, 2][kept] * 1000)

    def read(self, seconds: float) -> Block:
        """The next samples. How a walk is cut into reads changes none of them."""
        count = max(round(seconds * self.rate_hz), 1)
        times_s = np.arange(self._count, self._count + count) / self.rate_hz
        self._count += count
        signals = {"force": self._force, "imu": self._imu, "markers": self._markers}
        values = np.hstack(
            [signals[kind](side, times_s) for side in (0, 1) for kind in self.sensors]
        )
        noise = {"force": [2.0], "imu": [0.03] * 3 + [0.2] * 3, "markers": [0.05] * 6}
        spread = [size for _ in SIDES for kind in self.sensors for size in noise[kind]]
        return Block(self.channels, values + self._noise.normal(0, spread, values.shape), times_s)

    def blocks(self, seconds: float = np.inf, block_s: float = 5.0) -> Iterator[Block]:
        while (left_s := seconds - self._count / self.rate_hz) > 0.5 / self.rate_hz:
            yield self.read(min(block_s, left_s))

    def _strides(self, side: int, until_s: float) -> Floats:
        while self._next_strike_s < until_s + 4 * self._stride_s:
            self._table = np.concatenate([self._table, self._more_strides()], axis=1)
        table: Floats = self._table[side]
        return table

    def _more_strides(self) -> Floats:
        """Stride time varies by about 2%, and it and clearance wander slowly, as people's do."""
        rows = np.empty((2, _BATCH, 4))
        for stride, draws in enumerate(self._gait.normal(size=(_BATCH, 13))):
            self._wander = 0.9 * self._wander + 0.436 * draws[:3]
            stride_s = self._stride_s * (1 + 0.016 * self._wander[0] + 0.012 * draws[3])
            for side, own in enumerate(draws[5:].reshape(2, 4)):
                strike_s = self._next_strike_s + side * stride_s * (0.5 + 0.005 * own[0])
                limp = self._limp if side == 0 and strike_s >= self._limp_from_s else 1.0
                clearance_m = 0.016 + 0.002 * self._wander[1 + side] + 0.002 * own[1]
                stance = (0.62 + 0.007 * own[2]) * limp
                rows[side, stride] = strike_s, stance, max(clearance_m, 0.003), 1 + 0.02 * own[3]
            self._next_strike_s += stride_s
        return rows

    def _phase(self, side: int, times_s: Floats) -> tuple[Floats, ...]:
        """For each time: its stride's number, the time into it, stance, swing, clearance, load."""
        table = self._strides(side, float(times_s[-1]))
        stride = np.searchsorted(table[:, 0], times_s, "right") - 1
        strike_s, share, clearance_m, load = table[stride].T
        length_s = table[stride + 1, 0] - strike_s
        stance_s = share * length_s
        return (
            stride.astype(float),
            times_s - strike_s,
            stance_s,
            length_s - stance_s,
            clearance_m,
            load,
        )

    def _force(self, side: int, times_s: Floats) -> Floats:
        _, into_s, stance_s, _, _, load = self._phase(side, times_s)
        angle = np.pi * np.minimum(into_s / stance_s, 1)
        curve = 1.2 * np.sin(angle) + 0.42 * np.sin(3 * angle) + 0.05 * np.sin(5 * angle)
        force: Floats = (self._weight_n * load * curve)[:, None]
        return force

    def _pose(self, side: int, times_s: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The toe's way and height in metres, the foot's pitch, positive with the toe up, and how
        much lower the rest of the foot is because the toes bend at push-off."""
        stride, into_s, stance_s, swing_s, clearance_m, _ = self._phase(side, times_s)
        landing_rate = np.radians(-170)

        def swing(share: float) -> Floats:
            return stance_s + share * swing_s

        pitch = _spline(
            into_s,
            (0, LANDING_PITCH, landing_rate),
            (0.17 * stance_s, 0, 0),
            (0.56 * stance_s, 0, 0),
            (0.8 * stance_s, np.radians(-10), np.radians(-140)),
            (stance_s, np.radians(-54), np.radians(-430)),
            (swing(0.13), np.radians(-68), 0),
            (swing(0.55), np.radians(-20), np.radians(380)),
            (swing(0.94), LANDING_PITCH + np.radians(2.5), 0),
            (swing(1), LANDING_PITCH, landing_rate),
        )
        landing_m = FOOT_M * np.sin(LANDING_PITCH)
        height = _spline(
            into_s,
            (0.95 * stance_s, 0, 0),
            (swing(0.18), clearance_m + 0.022, 0),
            (swing(0.52), clearance_m, 0),
            (swing(0.92), landing_m + 0.017, 0),
            (swing(1), landing_m, FOOT_M * np.cos(LANDING_PITCH) * landing_rate - 0.2),
        )
        shortfall_m, stride_m = FOOT_M * (1 - np.cos(LANDING_PITCH)), 1.2 * self._stride_s
        way = _spline(
            into_s,
            (0.9 * stance_s, 0, 0),
            (swing(0.52), 0.58 * stride_m, 1.42 * stride_m / swing_s),
            (swing(1), stride_m - shortfall_m, 0.5),
        )
        on_heel = into_s < 0.17 * stance_s
        way = np.where(on_heel, FOOT_M * (np.cos(pitch) - 1), way) + (stride + side / 2) * stride_m
        bend = _spline(into_s, (0.92 * stance_s, 1, 0), (swing(0.2), 0, 0))
        sunk_m = TOES_M * np.sin(np.minimum(pitch, 0)) * bend
        return way, np.where(on_heel, FOOT_M * np.sin(pitch), height), pitch, sunk_m

    def _point(self, side: int, times_s: Floats, along_m: float, above_m: float) -> Floats:
        way, height, pitch, sunk_m = self._pose(side, times_s)
        height += sunk_m if along_m < -TOES_M else 0
        cos, sin = np.cos(pitch), np.sin(pitch)
        across = np.full(len(times_s), 0.1 - 0.2 * side)
        return np.column_stack(
            [way + along_m * cos - above_m * sin, across, height + along_m * sin + above_m * cos]
        )

    def _markers(self, side: int, times_s: Floats) -> Floats:
        points = [self._point(side, times_s, along_m, 0) for along_m in (0, -FOOT_M)]
        markers_mm: Floats = 1000 * (np.hstack(points) + np.tile([0, 0, MARKER_HEIGHT_M], 2))
        return markers_mm

    def _imu(self, side: int, times_s: Floats) -> Floats:
        """In the foot's frame: x forwards, y to the left, z up."""
        step_s = max(0.005, 1 / self.rate_hz)
        moments = [times_s - step_s, times_s, times_s + step_s]
        before, now, after = (self._point(side, t, *SENSOR_FROM_TOE_M) for t in moments)
        earlier, pitch, later = (self._pose(side, t)[2] for t in moments)
        forward, _, upward = ((before - 2 * now + after) / step_s**2 + [0, 0, GRAVITY_M_S2]).T
        cos, sin, none = np.cos(pitch), np.sin(pitch), np.zeros(len(times_s))
        acc = [cos * forward + sin * upward, none, cos * upward - sin * forward]
        return np.column_stack([*acc, none, np.degrees(earlier - later) / (2 * step_s), none])


def _spline(
    times_s: Floats, *keys: tuple[Floats | float, Floats | float, Floats | float]
) -> Floats:
    """A cubic through keys of (time, value, slope), which may differ from sample to sample."""
    table = np.empty((len(keys), 3, len(times_s)))
    for row, key in zip(table, keys, strict=True):
        row[0], row[1], row[2] = key
    piece = np.clip((table[:, 0] <= times_s).sum(axis=0) - 1, 0, len(keys) - 2)
    samples = np.arange(len(times_s))
    (start_s, first, first_slope), (stop_s, last, last_slope) = (
        table[at, :, samples].T for at in (piece, piece + 1)
    )
    span_s = stop_s - start_s
    u = np.clip((times_s - start_s) / span_s, 0, 1)
    bend = span_s * u * (1 - u) * (first_slope * (1 - u) - last_slope * u)
    curve: Floats = first + (last - first) * u * u * (3 - 2 * u) + bend
    return curve
