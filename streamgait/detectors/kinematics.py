"""Sagittal heel and toe velocities, and hip, knee and ankle angles, frame by frame."""

import math

from streamgait.channels import ANGLES, vector
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.vectors import Vector, dot, load, plus, scaled, store, unit
from streamgait.samples import Floats

_FOOT, _LEG = vector("toe", "heel"), vector("toe", "heel", "ankle", "knee")
INPUTS = ((*_FOOT, *ANGLES), (*_LEG, *vector("asis", "psis")), (*_LEG, *vector("hip")))
"""What the kinematics can be taken from, in order of preference. Their lengths differ."""

VELOCITIES = 4
KINEMATICS = record(
    seen="?",
    markers=("f8", (2, 3)),  # heel and toe
    heading=("f8", 3),
    velocities_mm_s=("f8", VELOCITIES),  # of the heel forwards and upwards, and then of the toe
    angles_deg=("f8", 3),  # flexion of hip and knee, and dorsiflexion of the ankle
)


@kernel
def follow(state: Record, frame: Floats, width: int, rate_hz: float) -> None:
    """Take one frame, which holds the entry of INPUTS that is `width` long."""
    toe, heel = load(frame, 0), load(frame, 3)
    if not state.seen:
        state.seen = True
        store(state.markers[0], heel)
        store(state.markers[1], toe)
    foot = plus(toe, heel, -1.0)
    heading = plus(scaled(load(state.heading, 0), 0.97), (foot[0], foot[1], 0.0), 1.0)
    forward = unit(heading)
    for at, marker in enumerate((heel, toe)):
        velocity = scaled(plus(marker, load(state.markers[at], 0), -1.0), rate_hz)
        state.velocities_mm_s[2 * at] = dot(velocity, forward)
        state.velocities_mm_s[2 * at + 1] = velocity[2]
        store(state.markers[at], marker)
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
