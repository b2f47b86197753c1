"""A lesson as another person would have walked it, with another sensor worn a little elsewhere."""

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

UNVARIED_SHARE = 0.15  # of the draws
LENGTHS_S = (4.0, 16.0)
LOG_STRETCH = (-0.35, 0.0, 0.6)
"""The least, usual and most of the logarithm of how much longer a stride takes."""
PACE_VARIATION = 0.08  # how much the pace wavers within a stride or two, as a share of it
AMPLITUDES = (0.4, 1.0, 1.25)  # least, usual and most: from shuffling to striding out
LEVER_ARM_M = 0.04  # how far from the recorded one the sensor lies, along each axis
WOBBLE = 0.25  # at most: turning out of the leg's plane, as a share of the true rate
TURN_DEG_S, SWAY_M_S2 = 90.0, 0.5  # at most, of a path that bends and of a pace that changes
RATES_HZ = (25, 40, 50, 50, 60, *[100] * 8)
RANGES = ((2, 250), (2, 2000), (4, 250), (4, 500), (8, 1000))  # in g and deg/s
NOISE, BIAS = np.repeat([0.25, 2.5], 3), np.repeat([0.12, 1.5], 3)  # in m/s2 and deg/s
DROPOUT_S = 0.12  # at most, for which a link holds the last value


def with_gravity(example: Example) -> Example:
    """Three more columns, which `augmented` needs."""
    signal = np.ascontiguousarray(example.signal)
    return replace(example, signal=np.hstack([signal, gravity_of(signal)]))


def augmented(example: Example, rng: np.random.Generator) -> Example:
    """A stretch of a lesson with gravity, at another pace and size, through another sensor."""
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
    # A slow walker's jolts are not as small as those of a slowed-down film.
    own = (acc - gravity) * (size * pace ** rng.uniform(1.2, 2))
    gyr = gyr * (size * pace)
    own, gyr = (_with_mixed_axes(part, example.place, rng) for part in (own, gyr))
    own += _lever_arm_acceleration(gyr, rng)
    if example.place != IDLE or rng.random() < 0.3:
        effort = np.minimum(gaussian_filter1d(np.abs(own).sum(axis=1), 20), 1)[:, None]
        gyr += (
            up * effort * _smooth_noise(len(up), 1, 120, rng) ** 3 * TURN_DEG_S * rng.random() ** 4
        )
        own += (
            effort * _smooth_noise(len(up), 3, rng.uniform(10, 80), rng) * SWAY_M_S2 * rng.random()
        )
    signal = _with_sensor_errors(np.hstack([own + GRAVITY_M_S2 * up, gyr]), rng)
    return replace(example, signal=signal, scatter=example.scatter * max(factor, 1))


def _excerpt_positions(example: Example, factor: float, rng: np.random.Generator) -> Floats:
    """Positions around an event, or any known sample. Streams start anywhere in the cycle."""
    count = round(rng.uniform(*LENGTHS_S) * RATE_HZ)
    paces = np.exp(_smooth_noise(count, 1, 60, rng)[:, 0] * PACE_VARIATION * rng.random()) / factor
    positions = np.cumsum(paces)
    middle = rng.uniform(0, len(example.signal))
    if len(example.events) and rng.random() < 0.85:
        middle = example.events[rng.integers(len(example.events)), 0]
    start = min(middle - rng.random() * positions[-1], len(example.signal) - 0.5 * positions[-1])
    positions += max(start, 0)
    return positions[positions < len(example.signal) - 1]


def _smooth_noise(count: int, columns: int, period: float, rng: np.random.Generator) -> Floats:
    """Noise of about unit size that changes over `period` samples."""
    rows, shares = np.divmod(np.arange(count) / period + rng.random(), 1)
    knots, rows = rng.normal(size=(int(rows[-1]) + 2, columns)), rows.astype(int)
    noise: Floats = (
        knots[rows] + np.diff(knots, axis=0)[rows] * (shares**2 * (3 - 2 * shares))[:, None]
    )
    return noise


def _with_mixed_axes(part: Floats, place: int, rng: np.random.Generator) -> Floats:
    """People differ in how much they move in each direction, and most of all in their trunks."""
    part = part @ (np.eye(3) + rng.normal(0, 0.2 if place == ON_TRUNK else 0.07, (3, 3)))
    sizes = np.sqrt((part * part).sum(axis=1, keepdims=True))
    wobble = _smooth_noise(len(part), 3, rng.uniform(5, 25), rng) * WOBBLE * rng.random()
    return np.asarray(part + wobble * sizes)


def _lever_arm_acceleration(gyr: Floats, rng: np.random.Generator) -> Floats:
    """What a sensor feels on top, at some distance from this one on the same rigid body."""
    arm = rng.normal(0, LEVER_ARM_M * rng.random(), 3)
    turning = np.radians(lfilter([0.5], [1, -0.5], gyr, axis=0))
    tangential = np.gradient(turning, axis=0) @ np.cross(np.eye(3), arm) * RATE_HZ
    inward = turning * (turning @ arm)[:, None] - arm * (turning * turning).sum(axis=1)[:, None]
    extra: Floats = tangential + inward
    return extra


def _with_sensor_errors(signal: Floats, rng: np.random.Generator) -> Floats:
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
    """Left for right. A reflection in the origin turns acceleration over, and keeps the rate."""
    signal, events = example.signal * np.repeat([-1, 1], 3), example.events * (1, 1, -1) + (0, 0, 1)
    return replace(example, signal=signal, events=events)
