"""Heel strikes and toe offs from a toe marker, with or without a heel marker. Z is up.

1. The foot's heading is the horizontal direction from heel to toe or, without a heel marker, the
   direction of the toe's fast movements.
2. Each marker gives its velocity along that heading, its vertical velocity and its vertical
   acceleration, so the walking direction does not matter. Two markers also give the foot's pitch
   and its rate of change.
3. On a treadmill, the belt's speed is taken to be the fastest that the foot has moved backwards in
   the last three seconds, and is subtracted.
4. Block means of these signals over 1.1 s go into the network of `onset`, whose `decide_events`
   confirms the events and puts them on whole frames at 100 Hz.
"""

import math

from streamgait.channels import vector
from streamgait.detectors.onset import (
    AGES,
    BLOCKS,
    EDGES,
    MOTION_FIELDS,
    ONSET_FIELDS,
    RATE_HZ,
    OnsetDetector,
    decide_events,
)
from streamgait.kernels.filters import (
    RUNNING_RANGE,
    SEGMENT_S,
    add_vector,
    running_vector_sums,
    track_range,
    vector_block_means,
)
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import Layers
from streamgait.kernels.vectors import (
    VECTOR,
    Vector,
    dot,
    length,
    limited,
    load,
    plus,
    scaled,
    squashed,
    store,
    unit,
)
from streamgait.samples import Floats, Integers

SIGNALS = 8
LOOK_AHEAD = 6.2
"""How many samples an event waits before it is reported. By then the foot has come to rest."""
FIRST_THRESHOLD = 0.7
"""The confidence that a walk's first strike needs."""
STILL_MM_S = 150.0
"""Jitter and sway stay below this speed. The network does not run while the foot is so still."""
MAX_FOOT_MM, MAX_SPEED_MM_S = 500.0, 12e3
"""A longer foot or a higher speed means that a marker has jumped, so both are limited to these."""
FOOT_KEEP, PATH_KEEP, SPEED_GAIN = 0.95, 0.99, 0.3
"""Smoothing factors for each sample. The heading averages the foot's direction over about 0.2 s, or
else its path over about 1 s. The speed is averaged over about 30 ms."""
TOLERANCE = 2.0
"""In samples. Labs mark events on frames, and count a difference of two frames as agreement."""
_SEGMENT_SAMPLES = round(SEGMENT_S * RATE_HZ)
FOOT = record(
    past=running_vector_sums(SIGNALS),
    signals=("f8", SIGNALS),
    speeds=RUNNING_RANGE,
    toe=VECTOR,
    heel=VECTOR,
    heading=VECTOR,
    pitch="f8",
    toe_rise="f8",  # the previous sample's vertical velocity, in mm/s
    heel_rise="f8",
    smooth_speed="f8",
    still="i8",  # for how many samples the markers have been still
)


@kernel
def _scan(states: Records, ring: Floats, start: int, stop: int, layers: Layers) -> int:
    state: Record = states[0]
    state.findings.count = 0
    for index in range(start, stop):
        observe(state.foot, ring[index & (len(ring) - 1)])
        if index >= state.next_run and state.foot.still < AGES:
            vector_block_means(state.foot.past, EDGES, state.network.features)
            decide_events(state, index, layers, LOOK_AHEAD, FIRST_THRESHOLD, TOLERANCE)
    count: int = state.findings.count
    return count


@kernel
def observe(foot: Record, sample: Floats) -> None:
    """Process one frame of toe and heel positions in mm, and update the foot's signals."""
    has_heel = len(sample) >= 6
    toe = load(sample, 0)
    heel = load(sample, 3) if has_heel else toe
    along = limited(plus(toe, heel, -1.0), MAX_FOOT_MM)
    pitch = math.asin(min(max(unit(along)[2], -1.0), 1.0))
    if foot.past.count == 0:
        store(foot.toe, toe)
        store(foot.heel, heel)
        foot.pitch = pitch
    toe_velocity = _velocity(toe, foot.toe)
    heel_velocity = _velocity(heel, foot.heel)

    if has_heel:
        heading = plus(scaled(load(foot.heading, 0), FOOT_KEEP), (along[0], along[1], 0.0), 1.0)
    else:  # A swing is faster than any belt, so the fast movements point forwards.
        level = (toe_velocity[0], toe_velocity[1], 0.0)
        heading = plus(scaled(load(foot.heading, 0), PATH_KEEP), level, dot(level, level))
    forward = unit(heading)
    toe_speed, heel_speed = dot(toe_velocity, forward), dot(heel_velocity, forward)
    foot.smooth_speed += SPEED_GAIN * (max(toe_speed, heel_speed) - foot.smooth_speed)
    track_range(foot.speeds, foot.smooth_speed, _SEGMENT_SAMPLES)
    belt = min(foot.speeds.low, 0.0)

    signals = foot.signals  # Each is squashed at a size usual for it, in mm, radians and seconds.
    signals[0] = squashed(toe_speed - belt, 800.0)
    signals[1] = squashed(toe_velocity[2], 300.0)
    signals[2] = squashed((toe_velocity[2] - foot.toe_rise) * RATE_HZ, 15e3)
    if has_heel:
        signals[3] = squashed(heel_speed - belt, 800.0)
        signals[4] = squashed(heel_velocity[2], 300.0)
        signals[5] = squashed((heel_velocity[2] - foot.heel_rise) * RATE_HZ, 15e3)
        signals[6] = pitch
        signals[7] = squashed((pitch - foot.pitch) * RATE_HZ, 3.0)
    add_vector(foot.past, signals)

    is_still = max(length(toe_velocity), length(heel_velocity)) < STILL_MM_S
    foot.still = foot.still + 1 if is_still else 0
    foot.pitch, foot.toe_rise, foot.heel_rise = pitch, toe_velocity[2], heel_velocity[2]
    store(foot.toe, toe)
    store(foot.heel, heel)
    store(foot.heading, heading)


@kernel
def _velocity(now: Vector, before: Floats) -> Vector:
    return limited(scaled(plus(now, load(before, 0), -1.0), RATE_HZ), MAX_SPEED_MM_S)


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    """Write the network's features at each of `indices` into a row of `matrix`, for training."""
    foot: Record = states[0]["foot"]
    for row in range(len(indices)):
        while foot.past.count <= indices[row]:
            observe(foot, signal[foot.past.count])
        vector_block_means(foot.past, EDGES, matrix[row])


class MarkerDetector(OnsetDetector):
    """Finds heel strikes and toe offs in the positions of one foot's toe and heel markers."""

    inputs = vector("toe", "heel")
    bundled_model, warm_up_s = "markers", 3.0
    layout = record(**ONSET_FIELDS, **MOTION_FIELDS, foot=FOOT)
    bridge_s = 0.105
    rate_hz = RATE_HZ
    feature_count = SIGNALS * BLOCKS
    ages = AGES
    scan_kernel, trace_kernel = staticmethod(_scan), staticmethod(_trace)


class ToeDetector(MarkerDetector):
    """Finds heel strikes and toe offs in the positions of a toe marker alone."""

    inputs = vector("toe")
