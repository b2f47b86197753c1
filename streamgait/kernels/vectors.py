"""Vectors in space as tuples, which numba keeps in registers."""

import math

from streamgait.kernels.jit import kernel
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
