"""The inputs and outputs of the IMU network.

The inputs are measured along three directions that the sensor finds by itself, so none depends on
how the sensor is mounted:

- Up is the direction of the mean acceleration.
- A leg turns mostly about one axis.
- The trunk vaults over each leg, and so brakes while it rises. That gives forwards, and so left.

The outputs are groups of logits, and each group is turned into probabilities:

- Four groups give the age of the newest event: a strike and a toe off if the sensor is on a leg,
  and then the same if it is on the trunk. Each has a class for "no event", and one for each age.
- Two groups give the side, left or right, of the trunk's strike and toe off.
- The last group gives the sensor's placement.
"""

import numpy as np

from streamgait.channels import GRAVITY_M_S2, PLACES
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.vectors import (
    ATTITUDE,
    MAX_DEG_S,
    MAX_M_S2,
    RATE_HZ,
    VECTOR,
    Vector,
    cross,
    dot,
    length,
    limited,
    load,
    plus,
    scaled,
    squashed,
    store,
    track_axis,
    track_motion,
    unit,
)
from streamgait.samples import Floats

STEP = 2
"""How many samples the network takes in one time step. It is also the width of an age class."""
AGES = 16
"""The number of age classes. They cover 0.32 s, which is less than a sprinter's step."""
LEG, TRUNK = range(2)
AGE_GROUP_SIZE = AGES + 1
"""The size of a group that gives an event's age."""
SIDES_AT = 4 * AGE_GROUP_SIZE
"""The index of the first output for the sides."""
PLACE_AT = SIDES_AT + 4
"""The index of the first output for the placement."""
PLACEMENTS = ("idle", *PLACES, "wrist")
"""The classes of placement. "idle" means that nobody walks, so the signal shows no placement."""
IDLE, ON_FOOT, ON_SHANK, ON_THIGH, ON_TRUNK, ON_WRIST = range(len(PLACEMENTS))
OUTPUTS = PLACE_AT + len(PLACEMENTS)

SIGNALS = 16
"""How many inputs each sample gives."""
UP_MEMORY_S = 1.2
"""The vertical's time constant: a stride, over which a limb's own acceleration averages out."""
VELOCITY_MEMORY_S = 0.4
"""The time constant of the velocity: a step. Whatever lasts longer is mostly drift."""
POSTURE_MEMORY_S = 3.0
"""The time constant of the usual attitude. It spans some steps, and adapts soon after the wearer
has sat or the sensor has slipped."""
HEADING_MEMORY_S = 10.0
"""The heading's time constant. A slow or uneven walker's trunk shows it only over many steps."""
SLIGHT_M2_S3 = 0.02
"""A small product of braking and upward velocity. Standing stays below it, and so hardly changes
the heading."""

STILL_DEG_S, STILL_M_S2 = 8.0, 0.5
"""Noise and bias stay below these, and the shift of weight before a first step does not."""

INERTIAL = record(
    attitude=ATTITUDE,
    count="i8",
    still="i8",  # for how many samples the sensor has been still
    last_acc=VECTOR,
    usual_up=VECTOR,
    heading=VECTOR,  # points forwards, and is longer the surer that direction is
)


@kernel
def split_sample(sample: Floats, has_gyr: bool) -> tuple[Vector, Vector]:
    """A sample's acceleration and angular rate, limited in size. No gyroscope means a rate of 0."""
    gyr = limited(load(sample, 3), MAX_DEG_S) if has_gyr else (0.0, 0.0, 0.0)
    return limited(load(sample, 0), MAX_M_S2), gyr


@kernel
def observe(state: Record, sample: Floats, has_gyr: bool, signals: Floats) -> None:
    """Process one sample and write its signals. Each is squashed at a size usual in walking."""
    acc, gyr = split_sample(sample, has_gyr)
    if state.count == 0:
        store(state.last_acc, acc)
    state.count += 1
    up, velocity = _track_attitude(state.attitude, acc, gyr, state.count)
    linear = plus(acc, up, -GRAVITY_M_S2)
    is_still = length(gyr) < STILL_DEG_S and length(linear) < STILL_M_S2
    state.still = state.still + 1 if is_still else 0
    axis = track_axis(state.attitude, gyr if has_gyr else cross(up, acc))
    swing, turn, rise = cross(up, axis), dot(gyr, axis), dot(velocity, up)
    usual_up = _update_mean(state.usual_up, up, min(POSTURE_MEMORY_S * RATE_HZ, state.count))
    braking = scaled(plus(linear, up, -dot(linear, up)), -rise)
    braking = scaled(braking, 1 / (length(braking) + SLIGHT_M2_S3))
    heading = _update_mean(state.heading, braking, HEADING_MEMORY_S * RATE_HZ)
    left = unit(cross(up, heading))
    forward = cross(left, up)

    signals[0] = squashed(turn, 150.0)  # deg/s
    signals[1] = squashed(dot(linear, swing), 8.0)  # m/s2
    signals[2] = squashed(dot(velocity, swing), 1.0)  # m/s
    signals[3] = squashed(dot(cross(up, usual_up), axis), 0.3)  # the sine of the lean
    signals[4] = squashed(length(plus(gyr, axis, -turn)), 100.0)
    signals[5] = squashed(dot(linear, up), 3.0)
    signals[6] = squashed(rise, 0.25)
    signals[7] = squashed(dot(gyr, up), 40.0)
    signals[8] = squashed(length(acc) - GRAVITY_M_S2, 8.0)
    signals[9] = squashed(length(plus(acc, load(state.last_acc, 0), -1.0)), 3.0)
    signals[10] = squashed(dot(linear, forward), 2.0)
    signals[11] = squashed(dot(linear, left), 2.0)
    signals[12] = squashed(dot(gyr, forward), 25.0)
    signals[13] = squashed(dot(gyr, left), 40.0)
    signals[14] = squashed(dot(velocity, left), 0.15)
    signals[15] = squashed(length(heading), 0.1)
    store(state.last_acc, acc)


def gravity_of(signal: Floats) -> Floats:
    """Gravity in the frame of an IMU, for each row of its signal."""
    ups = np.empty((len(signal), 3))
    _trace_up(np.zeros(1, ATTITUDE), signal, ups)
    return GRAVITY_M_S2 * ups


@kernel
def _trace_up(states: Records, signal: Floats, ups: Floats) -> None:
    for row in range(len(signal)):
        acc, gyr = split_sample(signal[row], True)
        store(ups[row], _track_attitude(states[0], acc, gyr, row + 1)[0])


@kernel
def _track_attitude(state: Record, acc: Vector, gyr: Vector, count: int) -> tuple[Vector, Vector]:
    gain = max(1 / (UP_MEMORY_S * RATE_HZ), 1 / count)
    return track_motion(state, acc, gyr, gain, 1 - 1 / (VELOCITY_MEMORY_S * RATE_HZ))


@kernel
def _update_mean(mean: Floats, vector: Vector, samples: float) -> Vector:
    """Update and return an exponential moving average with a time constant of `samples`."""
    moved = plus(scaled(load(mean, 0), 1 - 1 / samples), vector, 1 / samples)
    store(mean, moved)
    return moved
