"""Strapdown integration of a foot IMU's path through one stride, from one foot flat to the next.

The foot is at *rest* at both ends, which gives the vertical and lets the drift be removed. `trace`
computes the path. `write_features` turns it into features for the network that corrects the toe
clearance, and none of those depends on how the sensor is mounted.

Each row of `imu` holds acceleration in m/s2 and angular rate in deg/s. `step_s` is the time from
one row to the next.
"""

import math

from streamgait.channels import GRAVITY_M_S2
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
    squashed,
    store,
    unit,
)
from streamgait.samples import Floats

REST_REACH = 3
"""A rest is averaged over this many rows on either side of its centre."""
TILT_REACH, ROLLING_DEG_S = 10, 40.0
"""The vertical at a rest is averaged over up to TILT_REACH rows on either side, but only as far as
the foot turns more slowly than ROLLING_DEG_S."""
STEEP = -0.35
"""A foot counts as pivoting once it pitches toe down by more than this sine, that of 20 degrees."""
PLACE, HEIGHT, VELOCITY, UP, NORTH, PATH_COLUMNS = 0, 2, 3, 6, 9, 12
"""The columns of a path. PLACE is the position in m relative to the first rest, and VELOCITY is in
m/s, both as north, east and up. UP and NORTH are those directions in the sensor's frame. North is
an arbitrary horizontal direction."""


@kernel
def stillest(imu: Floats, start: int, stop: int) -> tuple[int, float]:
    """The row from `start` up to `stop` around which the sensor turns least, and its rate."""
    best, slowest = start, math.inf
    for row in range(max(start, REST_REACH), min(stop, len(imu) - REST_REACH)):
        rate = 0.0
        for near in range(row - REST_REACH, row + REST_REACH + 1):
            rate += length(load(imu[near], 3)) / (2 * REST_REACH + 1)
        if rate < slowest:
            best, slowest = row, rate
    return best, slowest


@kernel
def rest_reading(imu: Floats, row: int, column: int) -> Vector:
    """The mean acceleration, in column 0, or angular rate, in column 3, around a rest."""
    total = (0.0, 0.0, 0.0)
    for near in range(row - REST_REACH, row + REST_REACH + 1):
        total = plus(total, load(imu[near], column), 1 / (2 * REST_REACH + 1))
    return total


@kernel
def up_at_rest(imu: Floats, row: int, step_s: float) -> Vector:
    """The upward direction at a rest, in the sensor's frame.

    It is a weighted mean of the acceleration in the slow rows on either side, each of which is
    first rotated into this row's frame by the gyroscope.
    """
    total = scaled(load(imu[row], 0), TILT_REACH + 1.0)
    for way in (-1, 1):
        turn = (0.0, 0.0, 0.0)
        for away in range(1, TILT_REACH + 1):
            near = row + way * away
            if not 0 <= near < len(imu):
                break
            if not length(load(imu[near], 3)) < (ROLLING_DEG_S if away > REST_REACH else math.inf):
                break
            rate = plus(load(imu[near], 3), load(imu[near - way], 3), 1.0)
            turn = plus(turn, rate, way * math.pi / 360 * step_s)
            total = plus(total, rotated(load(imu[near], 0), turn), TILT_REACH + 1.0 - away)
    return unit(total)


@kernel
def track_up(imu: Floats, step_s: float, first: Vector, last: Vector, ups: Floats) -> None:
    """Write into `ups` the upward direction in the sensor's frame, for each row.

    It starts at `first` and follows the gyroscope. Its final error against `last` is spread evenly
    over the rows.
    """
    up = first
    store(ups[0], up)
    for row in range(1, len(imu)):
        up = _propagated(up, imu, row, step_s)
        store(ups[row], up)
    miss = cross(up, last)
    for row in range(len(imu)):
        store(ups[row], rotated(load(ups[row], 0), scaled(miss, row / (len(imu) - 1))))


@kernel
def trace(stride: Floats, first: int, step_s: float, strike: int, path: Floats) -> float:
    """Integrate the stride into `path`, from the rest in row `first` to the rest where `path` ends.

    The foot is assumed to land at the height that it left. Any velocity that remains at the end is
    assumed to be an error from the impact, which is in row `strike` of the path.

    Returns a cautious estimate, in m, of how far the foot climbed without the first assumption: the
    smaller of two estimates, or 0 if they differ in sign.
    """
    imu, ups = stride[first : first + len(path)], path[:, UP:NORTH]
    start = up_at_rest(stride, first, step_s)
    track_up(imu, step_s, start, up_at_rest(stride, first + len(path) - 1, step_s), ups)
    north = unit(cross(start, (0.3, 0.5, 0.8)))  # Any level direction will do.
    before = velocity = place = (0.0, 0.0, 0.0)
    for row in range(len(imu)):
        up, acc = load(ups[row], 0), load(imu[row], 0)
        north = _propagated(north, imu, row, step_s)
        north = unit(plus(north, up, -dot(north, up)))
        now = (dot(acc, north), dot(acc, cross(up, north)), dot(acc, up) - GRAVITY_M_S2)
        if row:
            place = plus(plus(place, velocity, step_s), plus(now, before, 2.0), step_s**2 / 6)
            velocity = plus(velocity, plus(before, now, 1.0), step_s / 2)
        before = now
        store(path[row, PLACE:], place)
        store(path[row, VELOCITY:], velocity)
        store(path[row, NORTH:], north)
    # The climb if all the drift came in the impact, and if it grew evenly.
    late = place[2] - velocity[2] * (len(path) - 1 - strike) * step_s
    even = place[2] - velocity[2] * (len(path) - 1) * step_s / 2
    _remove_drift(path, step_s, strike)
    return (late if abs(late) < abs(even) else even) * (late * even > 0)


@kernel
def _propagated(direction: Vector, imu: Floats, row: int, step_s: float) -> Vector:
    """Rotate a direction that is fixed in the world from the previous row's frame to this one."""
    if not row:
        return direction
    rate = plus(load(imu[row - 1], 3), load(imu[row], 3), 1.0)
    return unit(rotated(direction, scaled(rate, -math.pi / 360 * step_s)))


@kernel
def _remove_drift(path: Floats, step_s: float, strike: int) -> None:
    """Correct the path's positions so that the foot ends at rest and at its starting height.

    Vertically, these two conditions determine two errors: a constant one in the acceleration, and a
    step in the velocity at the impact. Horizontally only the rest is known, so all of the error is
    put down to the impact. The path's velocities are not corrected.
    """
    total_s, after_s = (len(path) - 1) * step_s, (len(path) - 1 - strike) * step_s
    north, east, rise = load(path[-1], VELOCITY)
    constant = (path[-1, HEIGHT] - rise * after_s) / (total_s * (total_s / 2 - after_s) or 1e-9)
    impact = (north, east, rise - constant * total_s)
    for row in range(len(path)):
        place = plus(load(path[row], PLACE), impact, -max(row - strike, 0) * step_s)
        store(path[row, PLACE:], plus(place, (0.0, 0.0, constant), -((row * step_s) ** 2) / 2))


@kernel
def foot_point(path: Floats, toe_off: int, ahead: float, below: float, left: float) -> Vector:
    """The point that is this far ahead of, below and to the left of the sensor, in its frame.

    Forwards is found from row `toe_off`. The foot pitches toe down there, so the upward direction
    leans away from the toe.
    """
    flat, steep = load(path[0], UP), load(path[toe_off], UP)
    forward = unit(plus(scaled(flat, dot(flat, steep)), steep, -1.0))
    return plus(plus(scaled(forward, ahead), flat, -below), cross(flat, forward), left)


@kernel
def pivot_distance(path: Floats, toe_off: int, below: float) -> float:
    """How far ahead of the sensor, in m, lies the point that the foot pivots on at push-off.

    That is the farthest point, `below` the sensor, that never sinks under its height at foot flat.
    The distance is infinite if the foot does not pivot.
    """
    forward = foot_point(path, toe_off, 1.0, 0.0, 0.0)
    under = foot_point(path, toe_off, 0.0, below, 0.0)
    nearest = math.inf
    for row in path[: toe_off + 3]:
        up = load(row, UP)
        if dot(up, forward) < STEEP:
            nearest = min(nearest, (row[HEIGHT] + dot(up, under) + below) / -dot(up, forward))
    return nearest


FIRST_SHARE, LAST_SHARE, POINTS = -0.4, 1.4, 19
"""The path is sampled at each tenth of the swing time, from heel rise to foot flat. A share of 0 is
the toe off, and 1 is the strike."""
SIGNALS, SCALARS = 4, 18
"""How many features describe each of those points, and how many the stride as a whole."""
FEATURES = POINTS * SIGNALS + SCALARS


@kernel
def write_features(
    imu: Floats, path: Floats, first: int, toe_off: int, strike: int, step_s: float, out: Floats
) -> None:
    """Add the path's FEATURES features to `out`, which must be zeroed.

    `path` starts at row `first` of `imu`. `toe_off` and `strike` are rows of `path`.
    """
    end, last = load(path[-1], PLACE), first + len(path) - 1
    ahead = unit((end[0], end[1], 0.0))
    forward = foot_point(path, toe_off, 1.0, 0.0, 0.0)
    left = cross(load(path[0], UP), forward)
    for point in range(POINTS):
        share = FIRST_SHARE + point * (LAST_SHARE - FIRST_SHARE) / (POINTS - 1)
        at = min(max(toe_off + share * (strike - toe_off), 0.0), len(path) - 1.001)
        row, own = int(at), out[point * SIGNALS :]
        for weight, near in ((1 - at + row, path[row]), (at - row, path[row + 1])):
            own[0] += weight * near[HEIGHT]
            own[1] += weight * dot(load(near, UP), forward)
            own[2] += weight * dot(load(near, VELOCITY), ahead)
            own[3] += weight * abs(dot(load(near, UP), left))

    # The stride's length and times, the residual velocity, both rests, and how far the foot turned.
    scalars, residual = out[POINTS * SIGNALS :], load(path[-1], VELOCITY)
    scalars[0], scalars[1] = length(end), (strike - toe_off) * step_s
    scalars[2], scalars[3] = toe_off * step_s, (len(path) - strike) * step_s
    scalars[4], scalars[5] = dot(residual, ahead), residual[2]
    scalars[6] = abs(cross(residual, ahead)[2])
    for place, row in ((7, first), (10, last)):
        acc, gyr = rest_reading(imu, row, 0), rest_reading(imu, row, 3)
        scalars[place] = length(acc) - GRAVITY_M_S2
        scalars[place + 1], scalars[place + 2] = dot(gyr, left) / 100, squashed(length(gyr), 100.0)
    tilt = plus(load(path[-1], UP), load(path[0], UP), -1.0)
    scalars[13], scalars[14] = dot(tilt, forward), abs(dot(tilt, left))
    scalars[15] = length(plus(load(path[-1], NORTH), load(path[0], NORTH), -1.0))
    for row in range(first, last):
        scalars[16] += dot(load(imu[row], 3), left) * step_s * math.pi / 180
    scalars[17] = residual[2] * scalars[3]


@kernel
def roughness(imu: Floats, start: int, stop: int) -> float:
    """The summed squares of the acceleration's second differences, which an impact makes large."""
    total = 0.0
    for row in range(max(start, 1), min(stop, len(imu) - 1)):
        around = plus(load(imu[row - 1], 0), load(imu[row + 1], 0), 1.0)
        bend = plus(around, load(imu[row], 0), -2.0)
        total += dot(bend, bend)
    return total
