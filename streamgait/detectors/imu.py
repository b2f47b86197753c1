"""Heel strike and toe off from a foot or shank IMU, however it is mounted.

Nothing that the network sees depends on the sensor's axes. Gravity is tracked with the gyroscope.
The sagittal axis is the one that the sensor has turned about most in the last seconds, so it is
found within the first step, and again after a slip. Its sign is that of the latest large turn:
swing before a strike, push-off before a toe off.
"""

import math

from streamgait.channels import GRAVITY_M_S2, vector
from streamgait.detectors import imu_health
from streamgait.detectors.motion import (
    AGES,
    BLOCKS,
    DOUBTFUL_BAR,
    EDGES,
    LONGEST_SWING,
    MOTION_FIELDS,
    RATE_HZ,
    decide,
)
from streamgait.detectors.onset import ONSET_FIELDS, OnsetDetector
from streamgait.kernels.block_means import add_vector, running_vector_sums, vector_block_means
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.network import Layers
from streamgait.kernels.vectors import (
    Vector,
    cross,
    dot,
    length,
    limited,
    load,
    plus,
    rotated,
    scaled,
    squashed,
    store,
    unit,
)
from streamgait.samples import Floats, Integers

SIGNALS = 8
SIGNED_SIGNALS = 3  # The first ones change sign with the sagittal axis.
AXIS_MEMORY_S = 1.5
LOOK_AHEAD = 4.2
CALM = 1.5
"""In m/s2 of change from sample to sample, where 20 deg/s count as one."""
FIRST_SWING, FIRST_SWING_BAR = round(0.8 * RATE_HZ), 0.975
"""Samples may begin in a push-off, and then bring a strike before any calm, which must be sure."""
_VECTOR = ("f8", 3)
SENSOR = record(
    past=running_vector_sums(SIGNALS),
    signals=("f8", SIGNALS),
    spread=("f8", (3, 3)),  # of the smoothed angular rate
    axis=_VECTOR,
    up=_VECTOR,
    velocity=_VECTOR,
    last_acc=_VECTOR,
    last_gyr=_VECTOR,
    smooth_gyr=_VECTOR,
    still="i8",
    agitation="f8",
    peak_agitation="f8",
    calm_until="i8",
)


@kernel
def _scan(states: Records, ring: Floats, start: int, stop: int, layers: Layers) -> int:
    state: Record = states[0]
    state.findings.count = 0
    for index in range(start, stop):
        sample = ring[index & (len(ring) - 1)]
        usable = imu_health.check(state.health, state.findings, sample, index)
        _observe(state.sensor, sample)
        usable &= state.sensor.past.count > AGES
        if usable and index >= state.next_look and state.sensor.still < AGES:
            _describe(state.sensor, state.network.features)
            # Every stance has a calm moment, and shaking has none.
            count = state.sensor.past.count
            first_bar = FIRST_SWING_BAR if count < FIRST_SWING else 1.0
            first_bar = DOUBTFUL_BAR if count < state.sensor.calm_until else first_bar
            decide(state, index, layers, LOOK_AHEAD, first_bar, 0.0)
    found: int = state.findings.count
    return found


@kernel
def _observe(sensor: Record, sample: Floats) -> None:
    acc, gyr = limited(load(sample, 0), 400.0), limited(load(sample, 3), 3000.0)
    if sensor.past.count == 0:
        store(sensor.last_acc, acc)
    rate, excess = length(gyr), length(acc) - GRAVITY_M_S2
    resting = rate < 30 and abs(excess) < 1
    sensor.still = sensor.still + 1 if resting and rate < 15 else 0
    up, velocity = _track_motion(sensor, acc, gyr, resting)
    axis = _track_axis(sensor, gyr)
    forward, sagittal = unit(cross(up, axis)), dot(gyr, axis)

    jerk = length(plus(acc, load(sensor.last_acc, 0), -1.0))
    unrest = jerk + length(plus(gyr, load(sensor.last_gyr, 0), -1.0)) / 20
    sensor.agitation += max(0.12, 1 / (sensor.past.count + 1)) * (unrest - sensor.agitation)
    sensor.peak_agitation = max(0.99 * sensor.peak_agitation, sensor.agitation)
    if sensor.agitation < max(CALM, 0.2 * sensor.peak_agitation) and sensor.past.count >= 8:
        sensor.calm_until = sensor.past.count + 2 * LONGEST_SWING

    signals = sensor.signals
    signals[0] = squashed(sagittal, 200.0)
    signals[1] = squashed(dot(acc, forward), 15.0)
    signals[2] = squashed(dot(velocity, forward), 2.0)
    signals[3] = squashed(length(plus(gyr, axis, -sagittal)), 200.0)
    signals[4] = squashed(dot(acc, up) - GRAVITY_M_S2, 10.0)
    signals[5] = squashed(dot(velocity, up), 0.7)
    signals[6] = squashed(excess, 10.0)
    signals[7] = squashed(jerk, 10.0)
    add_vector(sensor.past, signals)
    store(sensor.last_acc, acc)
    store(sensor.last_gyr, gyr)


@kernel
def _track_motion(sensor: Record, acc: Vector, gyr: Vector, resting: bool) -> tuple[Vector, Vector]:
    """Up and velocity in the sensor's frame. Both are corrected fast at rest, slowly otherwise."""
    turn = scaled(plus(gyr, load(sensor.last_gyr, 0), 1.0), -math.pi / 360 / RATE_HZ)
    gain = max(0.1 if resting else 0.004, 1.0 / (sensor.past.count + 1))
    up = unit(plus(scaled(rotated(load(sensor.up, 0), turn), 1 - gain), acc, gain / GRAVITY_M_S2))
    velocity = scaled(rotated(load(sensor.velocity, 0), turn), 0.7 if resting else 0.985)
    velocity = plus(velocity, plus(acc, up, -GRAVITY_M_S2), 1 / RATE_HZ)
    store(sensor.up, up)
    store(sensor.velocity, velocity)
    return up, velocity


@kernel
def _track_axis(sensor: Record, gyr: Vector) -> Vector:
    """One step of power iteration towards the main axis of rotation."""
    smooth = plus(scaled(load(sensor.smooth_gyr, 0), 0.75), gyr, 0.25)
    store(sensor.smooth_gyr, smooth)
    keep = 1 - 1 / (AXIS_MEMORY_S * RATE_HZ)
    for row in range(3):
        store(
            sensor.spread[row], plus(scaled(load(sensor.spread[row], 0), keep), smooth, smooth[row])
        )
    axis, spread = load(sensor.axis, 0), sensor.spread
    if length(axis) < 0.5:
        axis = smooth
    axis = unit(
        (
            dot(load(spread[0], 0), axis),
            dot(load(spread[1], 0), axis),
            dot(load(spread[2], 0), axis),
        )
    )
    store(sensor.axis, axis)
    return axis


@kernel
def _describe(sensor: Record, features: Floats) -> None:
    vector_block_means(sensor.past, EDGES, features)
    past = sensor.past
    if past.sums[(past.count - 5) & 127, 0] < past.sums[(past.count - 40) & 127, 0]:
        for block in range(BLOCKS):
            for signal in range(SIGNED_SIGNALS):
                features[block * SIGNALS + signal] *= -1


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    sensor: Record = states[0]["sensor"]
    for row in range(len(indices)):
        while sensor.past.count <= indices[row]:
            _observe(sensor, signal[sensor.past.count])
        _describe(sensor, matrix[row])


class ImuDetector(OnsetDetector):
    inputs = vector("acc", "gyr")
    layout = record(**ONSET_FIELDS, **MOTION_FIELDS, sensor=SENSOR, health=imu_health.HEALTH)
    bridge_s = 0.13  # Wireless IMUs lose short runs of packets all the time.
    faults = imu_health.REASONS
    rate_hz = RATE_HZ
    feature_count = SIGNALS * BLOCKS
    ages = AGES
    scan_kernel, trace_kernel = staticmethod(_scan), staticmethod(_trace)
