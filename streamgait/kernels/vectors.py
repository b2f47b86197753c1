"""Arithmetic on 3D vectors, and the directions that a worn IMU can find in its own frame.

Vectors are tuples, which numba keeps in registers. `track_motion` finds the vertical, and
`track_axis` the main axis of rotation. Both take samples at RATE_HZ, in m/s2 and deg/s.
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
    """The vector, shortened to `longest` if need be, which limits a garbled sample's effect."""
    return a if dot(a, a) <= longest * longest else scaled(unit(a), longest)


@kernel
def rotated(a: Vector, turn: Vector) -> Vector:
    """Rotate `a` by the rotation vector `turn`, in radians. Valid for one sample's small angle."""
    square = dot(turn, turn)
    once = cross(turn, a)
    return plus(plus(a, once, 1 - square / 6), cross(turn, once), 0.5 - square / 24)


@kernel
def squashed(value: float, knee: float) -> float:
    """Compress a value into the range -1 to 1, almost linearly while it is well below `knee`."""
    return value / (abs(value) + knee)


RATE_HZ = 100.0
MAX_M_S2, MAX_DEG_S = 400.0, 3000.0
"""More than any limb reaches. A garbled sample is limited to this, so its effect soon fades."""
AXIS_MEMORY_S = 1.5
"""The time constant of the main axis. It is about a stride, so the axis is found within the first
step, and again after the sensor slips."""
AXIS_SMOOTHING = 0.25
"""The newest sample's weight in the low-pass filter that keeps the ringing of an impact from
turning the axis."""

VECTOR = ("f8", 3)
ATTITUDE = record(
    up=VECTOR,
    velocity=VECTOR,
    last_gyr=VECTOR,
    axis=VECTOR,
    smooth=VECTOR,
    scatter=("f8", (3, 3)),  # the decaying sum of the outer products of `smooth`
)


@kernel
def track_motion(
    state: Record, acc: Vector, gyr: Vector, gain: float, keep: float
) -> tuple[Vector, Vector]:
    """Update and return the upward direction and the velocity, both in the sensor's frame.

    This is a complementary filter. Both vectors are rotated by the gyroscope's reading. The upward
    direction then moves towards the acceleration by the share `gain`. The velocity keeps the share
    `keep` of its value, which limits its drift.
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
    """Update and return the principal axis of a vector signal, whose sign is arbitrary.

    Each call makes one step of power iteration.
    """
    smooth = plus(scaled(load(state.smooth, 0), 1 - AXIS_SMOOTHING), turning, AXIS_SMOOTHING)
    store(state.smooth, smooth)
    keep, scatter = 1 - 1 / (AXIS_MEMORY_S * RATE_HZ), state.scatter
    for row in range(3):
        store(scatter[row], plus(scaled(load(scatter[row], 0), keep), smooth, smooth[row]))
    axis = load(state.axis, 0)
    if length(axis) < 0.5:  # There is no axis yet.
        axis = smooth
    first, second, third = load(scatter[0], 0), load(scatter[1], 0), load(scatter[2], 0)
    axis = unit((dot(first, axis), dot(second, axis), dot(third, axis)))
    store(state.axis, axis)
    return axis
