"""Simulated IMUs that move without a step: shaken in a hand, or on a cyclist."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from streamgait.detectors.opinion import IDLE
from streamgait.kernels.attitude import RATE_HZ
from streamgait.samples import Floats
from streamgait.training.lessons import Lesson
from streamgait.training.simulated import GRAVITY, felt

COUNT, SAMPLES = 400, 800  # of each kind
FASTEST_DEG_S, HARDEST_M_S2, BEATS_HZ = 400.0, 15.0, (0.5, 6.0)  # of a hand
CADENCES_HZ = (0.5, 1.8)
CRANK_M, LIMB_M, REACH_M = (0.13, 0.18), 0.45, (0.58, 0.7)
"""The crank's length, a thigh's and a shank's, and the distance from hip to crank."""
SEAT_DEG = (0.0, 85.0)
"""How far the crank lies ahead of straight down: standing in the pedals, up to recumbent."""
ROAD_M_S2, ROAD_DEG_S = 4.0, 25.0  # at most


def idle_lessons(rng: np.random.Generator) -> list[Lesson]:
    known = np.ones((SAMPLES, 2), bool)
    return [
        Lesson(source, IDLE, make(rng), np.empty((0, 3)), known)
        for source, make in (("shaken", _shaken), ("pedalled", _pedalled))
        for _ in range(COUNT)
    ]


def _noise(columns: int, width: float, rng: np.random.Generator) -> Floats:
    values: Floats = gaussian_filter1d(rng.normal(size=(SAMPLES, columns)), width, axis=0)
    return values / float(values.std())


def _shaken(rng: np.random.Generator) -> Floats:
    """At rest, swaying, waved about or shaken, in bursts or without pause."""
    width = float(np.exp(rng.uniform(-0.5, 3.2)))
    effort = np.clip(_noise(1, 25, rng) + rng.uniform(-0.3, 3), 0, 1) * rng.random()
    gyr = _noise(3, width, rng) * effort * rng.uniform(0, FASTEST_DEG_S) * rng.random(3)
    if rng.random() < 0.2:
        beat = np.sin(np.arange(SAMPLES) * 2 * np.pi * rng.uniform(*BEATS_HZ) / RATE_HZ)
        gyr[:, 0] = beat * effort[:, 0] * rng.uniform(0.1, 1) * FASTEST_DEG_S
    angle = np.radians(gyr).cumsum(axis=0) / RATE_HZ * (rng.random() < 0.7)
    acc = Rotation.from_rotvec(-angle).apply(Rotation.random(None, rng).apply(GRAVITY))
    acc += _noise(3, width * rng.uniform(0.3, 1), rng) * effort * rng.uniform(0, HARDEST_M_S2)
    return np.asarray(np.hstack([acc, gyr]) + _noise(6, 0.3, rng) * np.repeat([0.05, 0.5], 3))


def _pedalled(rng: np.random.Generator) -> Floats:
    """On any part of a rider who coasts now and then. Points are complex: forwards, and up."""
    effort = gaussian_filter1d(1.0 * (_noise(1, 80, rng)[:, 0] > rng.uniform(-3, 0)), 20)
    crank = -2 * np.pi * rng.uniform(*CADENCES_HZ) * effort.cumsum() / RATE_HZ + rng.uniform(0, 7)

    def rocking(size: float, beats: int) -> Floats:
        swings: Floats = size * rng.random() * np.sin(beats * crank + rng.uniform(0, 7))
        return swings

    crank += rocking(0.06, 2)
    hip = rocking(0.01, 2) + 1j * (rocking(0.012, 1) + rocking(0.005, 2))
    seat = np.exp(1j * np.radians(rng.uniform(*SEAT_DEG)))
    ankle = -1j * seat * rng.uniform(*REACH_M) + rng.uniform(*CRANK_M) * np.exp(1j * crank)
    leg = ankle - hip
    knee = hip + leg * (0.5 + 1j * np.sqrt(np.maximum((LIMB_M / np.abs(leg)) ** 2 - 0.25, 0.01)))
    toe = ankle + 0.15 * seat * np.exp(1j * (rocking(0.5, 1) + rocking(0.12, 2) - 0.5))
    chest = hip + 0.3j * np.exp(1j * (rocking(0.02, 2) - rng.uniform(0, 0.7)))
    start, end = ((ankle, toe), (ankle, knee), (knee, hip), (hip, chest))[rng.integers(4)]

    def in_space(points: Floats) -> Floats:
        return np.column_stack([points.real, np.zeros(SAMPLES), points.imag])

    along = (end - start) / np.abs(end - start)
    place = in_space(start + rng.uniform(0.1, 0.8) * (end - start))
    place[:, 1] = rocking(0.02, 1)
    lean = Rotation.from_rotvec(np.column_stack([rocking(0.08, 1), 0 * crank, rocking(0.08, 1)]))
    signal = felt(place, lean.apply(in_space(along)), lean.apply(in_space(1j * along)))
    bumps = np.abs(_noise(1, 15, rng)) * rng.random() ** 2
    signal += _noise(6, rng.uniform(0.5, 2), rng) * bumps * np.repeat([ROAD_M_S2, ROAD_DEG_S], 3)
    return signal
