"""A foot IMU's height through one stride, from one foot flat to the next."""

import math

from streamgait.kernels.jit import kernel
from streamgait.kernels.vectors import Vector, cross, dot, load, plus, rotated, scaled, store, unit
from streamgait.samples import Floats


@kernel
def track_up(imu: Floats, step_s: float, first: Vector, last: Vector, ups: Floats) -> None:
    """Write the vertical in the sensor's frame for each row of acceleration and angular rate.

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
