"""A foot IMU's path through one stride, from one foot flat to the next.

Each row of `imu` holds acceleration in m/s2 and angular rate in deg/s.
"""

import math

from streamgait.kernels.jit import kernel
from streamgait.kernels.vectors import (
    Vector,
    cross,
    dot,
    length,
    load,
    plus,
    rotated,
    scaled,
    store,
    unit,
)
from streamgait.samples import Floats

REST_REACH = 3
"""A rest is judged over this many rows on either side."""
STEEP = -0.35  # the sine of 20 degrees toe down


@kernel
def stillest(imu: Floats, start: int, stop: int) -> tuple[int, float]:
    """The row from `start` up to `stop` around which the sensor turns least, and how fast."""
    best, slowest = start, math.inf
    for row in range(max(start, REST_REACH), min(stop, len(imu) - REST_REACH)):
        rate = 0.0
        for near in range(row - REST_REACH, row + REST_REACH + 1):
            rate += length(load(imu[near], 3)) / (2 * REST_REACH + 1)
        if rate < slowest:
            best, slowest = row, rate
    return best, slowest


@kernel
def up_at_rest(imu: Floats, row: int) -> Vector:
    total = (0.0, 0.0, 0.0)
    for near in range(row - REST_REACH, row + REST_REACH + 1):
        total = plus(total, load(imu[near], 0), 1.0)
    return unit(total)


@kernel
def track_up(imu: Floats, step_s: float, first: Vector, last: Vector, ups: Floats) -> None:
    """Write the vertical in the sensor's frame for each row.

    It starts at `first` and follows the gyroscope. What it misses `last` by is spread evenly.
    """
    up = first
    store(ups[0], up)
    for row in range(1, len(imu)):
        rate = plus(load(imu[row - 1], 3), load(imu[row], 3), 1.0)
        up = unit(rotated(up, scaled(rate, -math.pi / 360 * step_s)))
        store(ups[row], up)
    miss = cross(up, last)
    for row in range(len(imu)):
        store(ups[row], rotated(load(ups[row], 0), scaled(miss, row / (len(imu) - 1))))


@kernel
def integrate_height(imu: Floats, ups: Floats, step_s: float, strike: int, heights: Floats) -> None:
    """Write the sensor's height in metres, given that it starts and ends at rest on one level.

    Those two conditions fix two errors: a constant one, which takes gravity with it, and the
    velocity that the sensor misses in the impact at row `strike`.
    """
    velocity, heights[0] = 0.0, 0.0
    before = dot(load(imu[0], 0), load(ups[0], 0))
    for row in range(1, len(imu)):
        now = dot(load(imu[row], 0), load(ups[row], 0))
        heights[row] = heights[row - 1] + step_s * (velocity + step_s * (2 * before + now) / 6)
        velocity += step_s * (before + now) / 2
        before = now
    total_s, after_s = (len(imu) - 1) * step_s, (len(imu) - 1 - strike) * step_s
    constant = (heights[-1] - velocity * after_s) / (total_s * (total_s / 2 - after_s))
    jolt = velocity - constant * total_s
    for row in range(len(imu)):
        heights[row] -= constant * (row * step_s) ** 2 / 2 + jolt * max(row - strike, 0) * step_s


@kernel
def foot_point(ups: Floats, lift: int, ahead: float, below: float) -> Vector:
    """A point ahead of and below the sensor, in its frame.

    The foot pitches toe down at the toe off in row `lift`, so there up leans away from the toe.
    """
    flat, steep = load(ups[0], 0), load(ups[lift], 0)
    forward = unit(plus(scaled(flat, dot(flat, steep)), steep, -1.0))
    return plus(scaled(forward, ahead), flat, -below)


@kernel
def pivot_distance(ups: Floats, heights: Floats, lift: int, below: float) -> float:
    """How far ahead lies the point of the sole that just stays on the ground at push-off.

    It is infinite if the foot does not pivot.
    """
    forward, sole = foot_point(ups, lift, 1.0, 0.0), foot_point(ups, lift, 0.0, below)
    nearest = math.inf
    for row in range(min(lift + 3, len(ups))):
        up = load(ups[row], 0)
        if dot(up, forward) < STEEP:
            nearest = min(nearest, (heights[row] + dot(up, sole) + below) / -dot(up, forward))
    return nearest
