"""A stride's path as the features of the network that corrects it. None depends on the mounting."""

import math

from streamgait.channels import GRAVITY_M_S2
from streamgait.kernels.jit import kernel
from streamgait.kernels.strapdown import (
    HEIGHT,
    NORTH,
    PLACE,
    UP,
    VELOCITY,
    foot_point,
    rest_reading,
)
from streamgait.kernels.vectors import cross, dot, length, load, plus, squashed, unit
from streamgait.samples import Floats

FIRST_SHARE, LAST_SHARE, POINTS = -0.4, 1.4, 19
"""The path is read at each tenth of the swing's time, from the heel's rise to the foot flat."""
SIGNALS, FACTS = 4, 18
FEATURES = POINTS * SIGNALS + FACTS


@kernel
def describe(
    imu: Floats, path: Floats, first: int, lift: int, land: int, step_s: float, features: Floats
) -> None:
    """`path` starts at row `first` of `imu`. `lift` and `land` are its toe off's and strike's."""
    end, last = load(path[-1], PLACE), first + len(path) - 1
    ahead = unit((end[0], end[1], 0.0))
    forward = foot_point(path, lift, 1.0, 0.0, 0.0)
    left = cross(load(path[0], UP), forward)
    for point in range(POINTS):
        share = FIRST_SHARE + point * (LAST_SHARE - FIRST_SHARE) / (POINTS - 1)
        at = min(max(lift + share * (land - lift), 0.0), len(path) - 1.001)
        row, own = int(at), features[point * SIGNALS :]
        for weight, near in ((1 - at + row, path[row]), (at - row, path[row + 1])):
            own[0] += weight * near[HEIGHT]
            own[1] += weight * dot(load(near, UP), forward)
            own[2] += weight * dot(load(near, VELOCITY), ahead)
            own[3] += weight * abs(dot(load(near, UP), left))

    # The step's size and times, the velocity left over, both rests, and how far the foot turned.
    facts, left_over = features[POINTS * SIGNALS :], load(path[-1], VELOCITY)
    facts[0], facts[1] = length(end), (land - lift) * step_s
    facts[2], facts[3] = lift * step_s, (len(path) - land) * step_s
    facts[4], facts[5] = dot(left_over, ahead), left_over[2]
    facts[6] = abs(cross(left_over, ahead)[2])
    for place, row in ((7, first), (10, last)):
        acc, gyr = rest_reading(imu, row, 0), rest_reading(imu, row, 3)
        facts[place] = length(acc) - GRAVITY_M_S2
        facts[place + 1], facts[place + 2] = dot(gyr, left) / 100, squashed(length(gyr), 100.0)
    tilt = plus(load(path[-1], UP), load(path[0], UP), -1.0)
    facts[13], facts[14] = dot(tilt, forward), abs(dot(tilt, left))
    facts[15] = length(plus(load(path[-1], NORTH), load(path[0], NORTH), -1.0))
    for row in range(first, last):
        facts[16] += dot(load(imu[row], 3), left) * step_s * math.pi / 180
    facts[17] = left_over[2] * facts[3]


@kernel
def bends(imu: Floats, start: int, stop: int) -> float:
    """The summed squares of the acceleration's second differences, which an impact makes large."""
    total = 0.0
    for row in range(max(start, 1), min(stop, len(imu) - 1)):
        around = plus(load(imu[row - 1], 0), load(imu[row + 1], 0), 1.0)
        bend = plus(around, load(imu[row], 0), -2.0)
        total += dot(bend, bend)
    return total
