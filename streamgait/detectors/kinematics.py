"""Sagittal heel velocity and hip, knee and ankle angles, frame by frame."""

import math

from streamgait.channels import ANGLES, vector
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.vectors import Vector, dot, load, plus, scaled, store, unit
from streamgait.samples import Floats

_FOOT, _LEG = vector("toe", "heel"), vector("toe", "heel", "ankle", "knee")
INPUTS = ((*_FOOT, *ANGLES), (*_LEG, *vector("asis", "psis")), (*_LEG, *vector("hip")))
"""What the kinematics can be taken from, in order of preference. Their lengths differ."""

KINEMATICS = record(
    seen="?",
    heel=("f8", 3),
    heading=("f8", 3),
    forward_mm_s="f8",
    angles_deg=("f8", 3),  # flexion of hip and knee, and dorsiflexion of the ankle
)


@kernel
def follow(state: Record, frame: Floats, width: int, rate_hz: float) -> None:
    """Take one frame, which holds the entry of INPUTS that is `width` long."""
    toe, heel = load(frame, 0), load(frame, 3)
    if not state.seen:
        state.seen = True
        store(state.heel, heel)
    foot = plus(toe, heel, -1.0)
    heading = plus(scaled(load(state.heading, 0), 0.97), (foot[0], foot[1], 0.0), 1.0)
    forward = unit(heading)
    velocity = scaled(plus(heel, load(state.heel, 0), -1.0), rate_hz)
    state.forward_mm_s = dot(velocity, forward)
    store(state.heel, heel)
    store(state.heading, heading)
    if width == 9:
        store(state.angles_deg, load(frame, 6))
        return

    ankle, knee, hip, tilt = load(frame, 6), load(frame, 9), load(frame, 12), 0.0
    if width == 18:
        # The hip joint lies a quarter of the pelvis's depth behind its front, and half below.
        pelvis = plus(hip, load(frame, 15), -1.0)
        hip = plus(plus(hip, pelvis, -0.25), (0.0, 0.0, -math.sqrt(dot(pelvis, pelvis))), 0.5)
        tilt = 90 - _swing(pelvis, forward)
    thigh, shank = _swing(plus(knee, hip, -1.0), forward), _swing(plus(ankle, knee, -1.0), forward)
    store(state.angles_deg, (thigh + tilt, thigh - shank, _swing(foot, forward) - shank - 90))


@kernel
def _swing(segment: Vector, forward: Vector) -> float:
    """How many degrees a segment has swung forwards from hanging straight down."""
    return math.degrees(math.atan2(dot(segment, forward), -segment[2]))
