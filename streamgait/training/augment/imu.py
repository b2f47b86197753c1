"""Varies an IMU example, as if another person had walked it with another sensor, worn elsewhere."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from streamgait.channels import GRAVITY_M_S2
from streamgait.detectors.imu.features import IDLE, ON_TRUNK, gravity_of
from streamgait.kernels.vectors import RATE_HZ
from streamgait.samples import Floats
from streamgait.training.data.examples import Example
from streamgait.training.fit.perceptron import coarsened

UNVARIED_SHARE = 0.15
"""The share of excerpts that are used as they were recorded, apart from mirroring."""
LENGTHS_S = (4.0, 16.0)
"""The shortest and the longest excerpt."""
LOG_STRETCH = (-0.35, 0.0, 0.6)
"""The minimum, mode and maximum of the logarithm of the factor by which time is stretched."""
PACE_VARIATION = 0.08
"""How much the pace varies within a stride or two, as in a limp, as a share of the pace."""
AMPLITUDES = (0.4, 1.0, 1.25)
"""The minimum, mode and maximum of the factor on the motion's size, from shuffling
to striding out."""
LEVER_ARM_M = 0.04
"""The largest standard deviation of the sensor's offset from the recorded one, along each axis."""
WOBBLE = 0.25
"""The most motion out of the leg's plane that is added, as a share of the true motion."""
TURN_DEG_S, SWAY_M_S2 = 90.0, 0.5
"""The scale of the added turning of a path that bends, and of the acceleration of
a changing pace."""
RATES_HZ = (25, 40, 50, 50, 60, *[100] * 8)
"""The sampling rates of the simulated sensors, each listed as often as it should be drawn."""
RANGES = ((2, 250), (2, 2000), (4, 250), (4, 500), (8, 1000))
"""The measuring ranges of sensors that clip, in g and deg/s."""
NOISE, BIAS = np.repeat([0.25, 2.5], 3), np.repeat([0.12, 1.5], 3)
"""The largest noise and the spread of the bias for each column, in m/s2 and deg/s."""
DROPOUT_S = 0.12
"""The longest time for which a faulty connection repeats the last value."""


def with_gravity(example: Example) -> Example:
    """The example with three more columns that hold gravity, which `augmented` needs."""
    signal = np.ascontiguousarray(example.signal)
    return replace(example, signal=np.hstack([signal, gravity_of(signal)]))


def augmented(example: Example, rng: np.random.Generator) -> Example:
    """A random excerpt of an example, at another pace and amplitude, and from another sensor.

    The example must come from `with_gravity`. The result has the usual six columns.
    """
    if rng.random() < UNVARIED_SHARE:
        positions = _excerpt_positions(example, 1.0, rng)
        example = example.resampled(np.arange(int(positions[0]), positions[-1]))
        example = replace(example, signal=example.signal[:, :6])
    else:
        example = _varied(example, rng)
    return _mirrored(example) if rng.random() < 0.5 else example


def _varied(example: Example, rng: np.random.Generator) -> Example:
    factor = float(np.exp(rng.triangular(*LOG_STRETCH)))
    example = example.resampled(positions := _excerpt_positions(example, factor, rng))
    pace = np.gradient(positions)[:, None]
    acc, gyr, gravity = np.hsplit(example.signal, 3)
    size = rng.triangular(*AMPLITUDES)
    usual = gravity.mean(axis=0)
    leaning = usual + size * (gravity - usual)
    up = leaning / np.sqrt((leaning * leaning).sum(axis=1, keepdims=True) + 1e-9)
    # Slowing time alone scales acceleration by the pace squared, but a slow walker's jolts are
    # larger than that.
    own = (acc - gravity) * (size * pace ** rng.uniform(1.2, 2))
    gyr = gyr * (size * pace)
    own, gyr = (_with_mixed_axes(part, example.place, rng) for part in (own, gyr))
    own += _lever_arm_acceleration(gyr, rng)
    if example.place != IDLE or rng.random() < 0.3:
        effort = np.minimum(gaussian_filter1d(np.abs(own).sum(axis=1), 20), 1)[:, None]
        gyr += up * effort * _drift(len(up), 1, 120, rng) ** 3 * TURN_DEG_S * rng.random() ** 4
        own += effort * _drift(len(up), 3, rng.uniform(10, 80), rng) * SWAY_M_S2 * rng.random()
    signal = _with_sensor_errors(np.hstack([own + GRAVITY_M_S2 * up, gyr]), rng)
    return replace(example, signal=signal, scatter=example.scatter * max(factor, 1))


def _excerpt_positions(example: Example, factor: float, rng: np.random.Generator) -> Floats:
    """The positions at which to resample a random excerpt, with time stretched by `factor`.

    Most excerpts lie around an event. They start anywhere in the gait cycle, as streams do.
    """
    count = round(rng.uniform(*LENGTHS_S) * RATE_HZ)
    paces = np.exp(_drift(count, 1, 60, rng)[:, 0] * PACE_VARIATION * rng.random()) / factor
    positions = np.cumsum(paces)
    middle = rng.uniform(0, len(example.signal))
    if len(example.events) and rng.random() < 0.85:
        middle = example.events[rng.integers(len(example.events)), 0]
    start = min(middle - rng.random() * positions[-1], len(example.signal) - 0.5 * positions[-1])
    positions += max(start, 0)
    return positions[positions < len(example.signal) - 1]


def _drift(count: int, columns: int, period: float, rng: np.random.Generator) -> Floats:
    """Noise of about unit size that changes over `period` samples."""
    rows, shares = np.divmod(np.arange(count) / period + rng.random(), 1)
    knots, rows = rng.normal(size=(int(rows[-1]) + 2, columns)), rows.astype(int)
    eased = shares**2 * (3 - 2 * shares)
    return np.asarray(knots[rows] + np.diff(knots, axis=0)[rows] * eased[:, None])


def _with_mixed_axes(part: Floats, place: int, rng: np.random.Generator) -> Floats:
    """Mix the axes at random, since people differ in how much they move in each direction.

    They differ most in how they move their trunks.
    """
    part = part @ (np.eye(3) + rng.normal(0, 0.2 if place == ON_TRUNK else 0.07, (3, 3)))
    sizes = np.sqrt((part * part).sum(axis=1, keepdims=True))
    wobble = _drift(len(part), 3, rng.uniform(5, 25), rng) * WOBBLE * rng.random()
    return np.asarray(part + wobble * sizes)


def _lever_arm_acceleration(gyr: Floats, rng: np.random.Generator) -> Floats:
    """The extra acceleration of a sensor at a random distance from this one, on a rigid body."""
    arm = rng.normal(0, LEVER_ARM_M * rng.random(), 3)
    turning = np.radians(lfilter([0.5], [1, -0.5], gyr, axis=0))
    tangential = np.gradient(turning, axis=0) @ np.cross(np.eye(3), arm) * RATE_HZ
    inward = turning * (turning @ arm)[:, None] - arm * (turning * turning).sum(axis=1)[:, None]
    extra: Floats = tangential + inward
    return extra


def _with_sensor_errors(signal: Floats, rng: np.random.Generator) -> Floats:
    """The signal after a random sensor's filter, range, noise, bias, rate and dropouts."""
    if rng.random() < 0.5:
        signal = gaussian_filter1d(signal, rng.uniform(0.5, 2.2), axis=0)
    if rng.random() < 0.15:
        range_g, range_deg_s = RANGES[rng.integers(len(RANGES))]
        limits = np.repeat([range_g * GRAVITY_M_S2, range_deg_s], 3)
        signal = np.clip(signal, -limits, limits)
    noise = (rng.random(signal.shape) - 0.5) * np.sqrt(12) * rng.random() ** 2
    signal += noise * NOISE + rng.normal(0, BIAS)
    if (rate_hz := RATES_HZ[rng.integers(len(RATES_HZ))]) < RATE_HZ:
        signal = coarsened(signal, RATE_HZ / rate_hz, rng)
    if rng.random() < 0.15:
        for start in rng.integers(len(signal), size=len(signal) // 100):
            signal[start : start + rng.integers(2, round(DROPOUT_S * RATE_HZ))] = signal[start]
    return signal


def _mirrored(example: Example) -> Example:
    """Swap left and right by a point reflection, which negates acceleration but not rotation."""
    signal, events = example.signal * np.repeat([-1, 1], 3), example.events * (1, 1, -1) + (0, 0, 1)
    return replace(example, signal=signal, events=events)
