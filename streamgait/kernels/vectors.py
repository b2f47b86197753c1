"""Directions that a worn IMU can find by itself, in its own frame.

Vectors in space as tuples, which numba keeps in registers.
"""

import math

from streamgait.channels import GRAVITY_M_S2
from streamgait.kernels.jit import Record, kernel, record
from streamgait.samples import Floats

Vector = tuple[float, float, float]


@kernel
def load(array: Floats, start: int) -> Vector:
    return array[start], array[start + 1], array[start + 2]


@kernel
def store(array: Floats, vector: Vector) -> None:
    array[0], array[1], array[2] = vector


@kernel
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def plus(a: Vector, b: Vector, factor: float) -> Vector:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def length(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def unit(a: Vector) -> Vector:
    """The direction of a vector, or zero for zero."""
    return scaled(a, 1.0 / max(length(a), 1e-150))


@kernel
def limited(a: Vector, longest: float) -> Vector:
    """Shortened if need be, so that one garbled sample is soon forgotten."""
    return a if dot(a, a) <= longest * longest else scaled(unit(a), longest)


@kernel
def rotated(a: Vector, turn: Vector) -> Vector:
    """Rotate by a rotation vector in radians, of the small size that one sample spans."""
    square = dot(turn, turn)
    once = cross(turn, a)
    return plus(plus(a, once, 1 - square / 6), cross(turn, once), 0.5 - square / 24)


@kernel
def squashed(value: float, knee: float) -> float:
    """A value pressed into -1..1, nearly in proportion while it is smaller than `knee`."""
    return value / (abs(value) + knee)


RATE_HZ = 100.0
MAX_M_S2, MAX_DEG_S = 400.0, 3000.0
"""Beyond any limb. A garbled sample is cut to this, so that it is soon forgotten."""
AXIS_MEMORY_S = 1.5
"""About a stride: the axis is found within the first step, and again after a slip."""
AXIS_SMOOTHING = 0.25
"""Each sample's share. It keeps the ringing of an impact from turning the axis."""

VECTOR = ("f8", 3)
ATTITUDE = record(
    up=VECTOR,
    velocity=VECTOR,
    last_gyr=VECTOR,
    axis=VECTOR,
    smooth=VECTOR,
    scatter=("f8", (3, 3)),  # of `smooth`
)


@kernel
def track_motion(
    state: Record, acc: Vector, gyr: Vector, gain: float, keep: float
) -> tuple[Vector, Vector]:
    """Up and the velocity, carried along by the gyroscope.

    Up moves towards the acceleration by the share `gain`, and the velocity keeps the share `keep`.
    """
    turn = scaled(plus(gyr, load(state.last_gyr, 0), 1.0), -math.pi / 360 / RATE_HZ)
    up = unit(plus(scaled(rotated(load(state.up, 0), turn), 1 - gain), acc, gain / GRAVITY_M_S2))
    velocity = scaled(rotated(load(state.velocity, 0), turn), keep)
    velocity = plus(velocity, plus(acc, up, -GRAVITY_M_S2), 1 / RATE_HZ)
    store(state.up, up)
    store(state.velocity, velocity)
    store(state.last_gyr, gyr)
    return up, velocity


@kernel
def track_axis(state: Record, turning: Vector) -> Vector:
    """One step of power iteration towards the main axis of a vector. Its sign is by chance."""
    smooth = plus(scaled(load(state.smooth, 0), 1 - AXIS_SMOOTHING), turning, AXIS_SMOOTHING)
    store(state.smooth, smooth)
    keep, scatter = 1 - 1 / (AXIS_MEMORY_S * RATE_HZ), state.scatter
    for row in range(3):
        store(scatter[row], plus(scaled(load(scatter[row], 0), keep), smooth, smooth[row]))
    axis = load(state.axis, 0)
    if length(axis) < 0.5:  # None yet.
        axis = smooth
    first, second, third = load(scatter[0], 0), load(scatter[1], 0), load(scatter[2], 0)
    axis = unit((dot(first, axis), dot(second, axis), dot(third, axis)))
    store(state.axis, axis)
    return axis
