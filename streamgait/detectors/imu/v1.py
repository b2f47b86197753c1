"""The IMU detector of release 0.1, for a foot or shank, which runs the models trained with it.

1. Each sample, at 100 Hz, is turned into eight signals, which are measured along gravity and the
   leg's main axis of rotation. Stored models were trained on them, so they must never change.
2. The axis takes its sign from the latest large rotation: the swing before a strike, or the
   push-off before a toe off.
3. Block means of the signals over 1.1 s go into the network of `onset`, whose `decide_events`
   confirms the events.
4. A walk can start only soon after a calm moment, which every stance has and shaking has not, or at
   the very start of the stream.
"""

from streamgait.channels import GRAVITY_M_S2, vector
from streamgait.detectors.imu import health
from streamgait.detectors.imu.features import split_sample
from streamgait.detectors.onset import (
    AGES,
    BLOCKS,
    EDGES,
    MAX_SWING,
    MOTION_FIELDS,
    ONSET_FIELDS,
    STRICT_THRESHOLD,
    OnsetDetector,
    decide_events,
)
from streamgait.kernels.filters import add_vector, running_vector_sums, vector_block_means
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import Layers
from streamgait.kernels.vectors import (
    ATTITUDE,
    RATE_HZ,
    VECTOR,
    cross,
    dot,
    length,
    load,
    plus,
    squashed,
    store,
    track_axis,
    track_motion,
    unit,
)
from streamgait.samples import Floats, Integers

SIGNALS = 8
SIGNED_SIGNALS = 3
"""How many of the signals, counted from the first, change sign with the sagittal axis."""
TURN_FROM, TURN_TO = 40, 5
"""The rotation between these two ages, in samples, gives the axis its sign."""
LOOK_AHEAD = 4.2
"""How many samples an event waits before it is reported."""
RESTING_DEG_S, RESTING_M_S2, STILL_DEG_S = 30.0, 1.0, 15.0
"""A foot that lies flat stays below the first two, and one that stands below the third."""
UP_GAINS, VELOCITY_KEEPS = (0.004, 0.1), (0.985, 0.7)
"""The `gain` and `keep` of `track_motion`, each in motion and at rest. At rest the accelerometer
reads only gravity."""
CALM_M_S2, DEG_S_PER_M_S2, CALM_SHARE = 1.5, 20.0, 0.2
"""A moment is calm if the signal changes from sample to sample by less than CALM_M_S2, or by less
than CALM_SHARE of the recent peak. DEG_S_PER_M_S2 converts a change of angular rate to that scale.
"""
CALM_GAIN, PEAK_KEEP = 0.12, 0.99
"""Factors for each sample. The change is averaged over about 80 ms, and its peak fades in 1 s."""
FIRST_SWING, FIRST_SWING_THRESHOLD = round(0.8 * RATE_HZ), 0.975
"""A stream may begin in a push-off, and then has a strike before any calm moment. In its first
FIRST_SWING samples, such a strike is accepted with the confidence FIRST_SWING_THRESHOLD."""
SENSOR = record(
    past=running_vector_sums(SIGNALS),
    signals=("f8", SIGNALS),
    attitude=ATTITUDE,
    last_acc=VECTOR,
    still="i8",
    activity="f8",  # the smoothed change from sample to sample
    peak_activity="f8",
    calm_until="i8",  # the sample count up to which a walk may start
)


@kernel
def _scan(states: Records, ring: Floats, start: int, stop: int, layers: Layers) -> int:
    state: Record = states[0]
    state.findings.count = 0
    for index in range(start, stop):
        sample = ring[index & (len(ring) - 1)]
        usable = health.check(state.health, state.findings, sample, True, index)
        _observe(state.sensor, sample)
        usable &= state.sensor.past.count > AGES
        if usable and index >= state.next_run and state.sensor.still < AGES:
            _write_features(state.sensor, state.network.features)
            # Every stance has a calm moment, and shaking has none.
            count = state.sensor.past.count
            threshold = FIRST_SWING_THRESHOLD if count < FIRST_SWING else 1.0
            if count < state.sensor.calm_until:
                threshold = STRICT_THRESHOLD
            decide_events(state, index, layers, LOOK_AHEAD, threshold, 0.0)
    found: int = state.findings.count
    return found


@kernel
def _observe(sensor: Record, sample: Floats) -> None:
    acc, gyr = split_sample(sample, True)
    if sensor.past.count == 0:
        store(sensor.last_acc, acc)
    rate, excess = length(gyr), length(acc) - GRAVITY_M_S2
    resting = rate < RESTING_DEG_S and abs(excess) < RESTING_M_S2
    sensor.still = sensor.still + 1 if resting and rate < STILL_DEG_S else 0
    jerk = length(plus(acc, load(sensor.last_acc, 0), -1.0))
    gyr_change = length(plus(gyr, load(sensor.attitude.last_gyr, 0), -1.0))
    _track_calm(sensor, jerk + gyr_change / DEG_S_PER_M_S2)
    gain = max(UP_GAINS[int(resting)], 1.0 / (sensor.past.count + 1))
    up, velocity = track_motion(sensor.attitude, acc, gyr, gain, VELOCITY_KEEPS[int(resting)])
    axis = track_axis(sensor.attitude, gyr)
    forward, sagittal = unit(cross(up, axis)), dot(gyr, axis)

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


@kernel
def _track_calm(sensor: Record, change: float) -> None:
    count = sensor.past.count
    sensor.activity += max(CALM_GAIN, 1 / (count + 1)) * (change - sensor.activity)
    sensor.peak_activity = max(PEAK_KEEP * sensor.peak_activity, sensor.activity)
    calm = sensor.activity < max(CALM_M_S2, CALM_SHARE * sensor.peak_activity)
    if calm and count >= int(1 / CALM_GAIN):
        sensor.calm_until = count + 2 * MAX_SWING


@kernel
def _write_features(sensor: Record, features: Floats) -> None:
    """Write the block means, with the axis turned so that the latest rotation is positive."""
    vector_block_means(sensor.past, EDGES, features)
    past = sensor.past
    if past.sums[(past.count - TURN_TO) & 127, 0] < past.sums[(past.count - TURN_FROM) & 127, 0]:
        for block in range(BLOCKS):
            for signal in range(SIGNED_SIGNALS):
                features[block * SIGNALS + signal] *= -1


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    """Write the network's features at each of `indices` into a row of `matrix`, for training."""
    sensor: Record = states[0]["sensor"]
    for row in range(len(indices)):
        while sensor.past.count <= indices[row]:
            _observe(sensor, signal[sensor.past.count])
        _write_features(sensor, matrix[row])


class ImuV1Detector(OnsetDetector):
    """Finds heel strikes and toe offs in a foot or shank IMU, by the method of release 0.1."""

    inputs = vector("acc", "gyr")
    bundled_model, warm_up_s = "imu-v1", 2.0
    layout = record(**ONSET_FIELDS, **MOTION_FIELDS, sensor=SENSOR, health=health.HEALTH)
    bridge_s = 0.13  # Wireless IMUs lose short runs of packets all the time.
    faults = health.REASONS
    rate_hz = RATE_HZ
    feature_count = SIGNALS * BLOCKS
    ages = AGES
    scan_kernel, trace_kernel = staticmethod(_scan), staticmethod(_trace)
