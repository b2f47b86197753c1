"""What an IMU on the foot of a marker walk would have measured, faults and all."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from streamgait.analysis.clearance import RATE_HZ
from streamgait.channels import GRAVITY_M_S2
from streamgait.samples import Floats
from streamgait.training.network import coarsened, resample

FINE = 4
"""Steps of the simulation for each of the grid, so that an impact can fall between samples."""
RATES_HZ = (50, 50, 60, 100, 100, 128, 200, 400)
RANGES_G, RANGES_DEG_S = (4, 8, 8, 16, 16, 16), (500, 1000, 2000, 2000, 2000, 2000)
HALF_RATE_SHARE = 0.2
"""Of slow sensors, whose gyroscope runs at half the rate, and later still."""
_STEP_S = 1 / (FINE * RATE_HZ)


@dataclass(frozen=True)
class Step:
    """Toe and heel in metres over level ground, from one stance to the next, on the grid."""

    toe: Floats
    heel: Floats
    lift: float
    land: float


def another_step(step: Step, rng: np.random.Generator) -> Step:
    """The step slower or faster, shorter, higher or lower, and with its marker placed otherwise."""
    factor = float(np.exp(rng.triangular(-0.2, 0, 0.5)))
    rows = np.arange(0, len(step.toe) - 1, 1 / factor)
    toe, heel = (CubicSpline(np.arange(len(step.toe)), own)(rows) for own in (step.toe, step.heel))
    shares = np.clip((rows - step.lift) / (step.land - step.lift), 0, 1)
    shift = np.zeros_like(toe)
    shift[:, 2] = rng.normal(0.002, 0.006) * np.sin(np.pi * shares) ** 2
    travel = (toe[-1] - toe[0]) * (1, 1, 0)
    shift += np.outer(shares**3 * (10 - 15 * shares + 6 * shares**2), travel) * rng.normal(0, 0.12)
    toe = toe + (toe - heel) * rng.normal(0.03, 0.05)
    return Step(toe + shift, heel + shift, step.lift * factor, step.land * factor)


def worn_imu(step: Step, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Rows of acceleration and angular rate on the grid, and the sensor's true height."""
    rows = np.arange((len(step.toe) - 1) * FINE + 1) / FINE
    toe, heel = (CubicSpline(np.arange(len(step.toe)), own)(rows) for own in (step.toe, step.heel))
    attitude = _attitude(toe - heel, rng)
    along = rng.uniform(0.45, 1.15) if rng.random() < 0.8 else rng.uniform(-0.1, 0.45)
    beside = rng.normal(0, 0.01 if along > 0.45 else 0.04)
    place = heel + along * (toe - heel) + attitude.apply([0, beside, rng.uniform(-0.01, 0.05)])
    for at, size in ((step.land, 1.0), (step.land + rng.uniform(4, 9), 0.4), (step.lift, 0.3)):
        place += _ringing((rows - at - rng.normal(1, 1)) / RATE_HZ, 150 * size, rng)
    acc = np.gradient(np.gradient(place, _STEP_S, axis=0), _STEP_S, axis=0)
    acc = attitude.inv().apply(acc + np.array([0, 0, GRAVITY_M_S2]))
    gyr = (attitude[:-2].inv() * attitude[2:]).as_rotvec(degrees=True) / (2 * _STEP_S)
    signal = np.hstack([acc, np.pad(gyr, ((1, 1), (0, 0)), "edge")])
    return _measured(signal, len(step.toe), rng), place[::FINE, 2]


def _attitude(foot: Floats, rng: np.random.Generator) -> Rotation:
    """A shoe bends, so a sensor pitches more or less than the foot. It rolls as it pitches."""
    heading = np.arctan2(foot[0, 1], foot[0, 0])
    forward, left = (foot[:, :2] @ [np.cos(a), np.sin(a)] for a in (heading, heading + np.pi / 2))
    pitch = np.unwrap(np.arctan2(foot[:, 2], forward))
    pitch -= np.median(pitch[: len(pitch) // 8])
    yaw = heading + np.arcsin(left / np.linalg.norm(foot, axis=1))
    sway = gaussian_filter1d(rng.normal(size=len(pitch)), 8 * FINE) * 0.3
    roll = pitch * rng.normal(0, 0.12) + sway * np.tanh(3 * np.abs(pitch))
    bent = np.where(pitch < 0, rng.normal(0.98, 0.05), rng.normal(1, 0.04)) * pitch
    return Rotation.from_euler("ZYX", np.column_stack([yaw, -gaussian_filter1d(bent, 2), roll]))


def _ringing(times_s: Floats, most_m_s2: float, rng: np.random.Generator) -> Floats:
    """How a shoe shakes after an impact, which markers are too smooth to show."""
    turn = 2 * np.pi * rng.uniform(15, 70, 3)
    angles = np.maximum(times_s, 0)[:, None] * turn
    shape = np.sin(angles) * (1 - np.exp(-angles)) * np.exp(-angles * rng.uniform(0.15, 0.5))
    shaking: Floats = shape * rng.normal(0, most_m_s2 * rng.random(), 3) / turn**2
    return shaking


def _measured(signal: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Through a sensor's filters, ranges, errors and rate, and back to the grid."""
    rate_hz, rows = rng.choice(RATES_HZ), np.arange(len(signal), dtype=float)
    spacing = FINE * RATE_HZ / rate_hz
    blur = spacing * rng.uniform(0.02, 0.5)
    limits = rng.choice(RANGES_G) * GRAVITY_M_S2, rng.choice(RANGES_DEG_S)
    gyro_lag = FINE * (rng.normal(0.6, 0.8) if rate_hz < RATE_HZ else rng.normal(0.15, 0.35))
    mounting, halves = Rotation.random(None, rng), []
    for own, limit, late, bias, noise in zip(
        np.hsplit(signal, 2), limits, (0, gyro_lag), (0.13, 1.0), (0.15, 0.8), strict=True
    ):
        own = gaussian_filter1d(mounting.apply(own), blur * rng.uniform(0.7, 1.4), axis=0)
        own = resample(own, rows - late) @ (np.eye(3) + rng.normal(0, 0.008, (3, 3)))
        own *= rng.normal(1, 0.01)
        if late and rate_hz < RATE_HZ and rng.random() < HALF_RATE_SHARE:
            own = coarsened(resample(own, rows - FINE * rng.uniform(0, 2)), 2 * spacing, rng)
        own += rng.normal(0, bias, 3) + rng.normal(0, noise * rng.random(), own.shape)
        halves.append(own.clip(-limit, limit))
    held = coarsened(np.hstack(halves), spacing, rng)
    if rate_hz > 1.4 * RATE_HZ:  # The resampler averages dense input.
        held = gaussian_filter1d(held, FINE / 3.5, axis=0)
    return np.ascontiguousarray(held[::FINE][:count])
