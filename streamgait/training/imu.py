"""Trains the IMU detector, on recorded IMUs and on ones simulated from marker trials."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from streamgait.channels import GRAVITY_M_S2, vector
from streamgait.detectors.imu import ImuDetector
from streamgait.detectors.markers import MarkerDetector
from streamgait.detectors.motion import MAX_DELAY_S, RATE_HZ
from streamgait.models import Model
from streamgait.progress import Progress
from streamgait.samples import Floats, Integers
from streamgait.training.network import Clip, clips_of, coarsened, examples, fit_network
from streamgait.training.walks import Walk

HIDDEN, ROUNDS = (64, 64), 22
GRAVITY = np.array([0, 0, GRAVITY_M_S2])


class _Leg(MarkerDetector):
    """The markers from which a foot's or a shank's IMU can be simulated."""

    inputs = vector("toe", "heel", "ankle", "knee")


def fit_imu(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    rng = np.random.default_rng(seed)
    recorded, legs = clips_of(walks, ImuDetector, RATE_HZ), clips_of(walks, _Leg, RATE_HZ)

    def draw() -> tuple[Floats, Integers]:
        clips = recorded + [_another_walker(clip, rng) for clip in 2 * recorded]
        clips += [
            _another_walker(_simulated(leg, rng), rng)
            for leg in legs
            for _ in range(2 if len(leg.signal) > 1500 else 4)
        ]
        clips += _not_walking(sum(int(clip.known.sum()) for clip in clips) // 2, rng)
        return examples(clips, ImuDetector, 200_000, rng)

    return Model(
        "imu",
        "imu",
        "imu",
        ImuDetector.inputs,
        RATE_HZ,
        MAX_DELAY_S,
        "heel strike and toe off from a foot or shank IMU at any angle",
        arrays=fit_network(draw, ImuDetector.ages, HIDDEN, ROUNDS, seed, progress),
    )


def _another_walker(clip: Clip, rng: np.random.Generator) -> Clip:
    """The walk slower or faster and with smaller steps, through another sensor."""
    factor = float(np.exp(rng.uniform(-0.15, 0.55)))
    clip = clip.stretched(factor)
    if rng.random() < 0.5:  # Streams start, and resume, anywhere in the cycle.
        clip = clip.cropped(int(rng.integers(len(clip.signal) // 3 + 1)))
    acc, gyr = clip.signal[:, :3], clip.signal[:, 3:] / factor
    size = rng.uniform(0.45, 1.1) if rng.random() < 0.5 else 1.0
    gravity = _gravity(acc, gyr)
    acc = _gravity_after(gravity, size) + (acc - gravity) * size / factor**2
    signal = np.hstack([acc, gyr * size])
    signal[:, 3:] += _wobble(len(signal), rng) * np.linalg.norm(signal[:, 3:], axis=1)[:, None]
    if rng.random() < 0.6:
        signal = gaussian_filter1d(signal, rng.uniform(0.5, 2.5), axis=0)
    if rng.random() < 0.15:
        signal = np.clip(signal, -(limit := np.repeat([4 * GRAVITY_M_S2, 250], 3)), limit)
    signal += rng.normal(0, rng.random() ** 2, signal.shape) * np.repeat([0.3, 3], 3)
    signal[:, 3:] += rng.normal(0, 1.5, 3)
    return clip.with_signal(coarsened(signal, rng.choice([1, 1, 1, 2]), rng))


def _gravity(acc: Floats, gyr: Floats) -> Floats:
    """Gravity in the sensor's frame, roughly: its resting direction, turned by the gyroscope."""
    angle = np.radians(gyr).cumsum(axis=0) / RATE_HZ
    weight = np.exp(-np.linalg.norm(gaussian_filter1d(np.abs(gyr), 3, axis=0), axis=1) / 15) + 1e-12

    def at_rest(values: Floats) -> Floats:
        total = gaussian_filter1d(values * weight[:, None], 40, axis=0)
        mean: Floats = total / gaussian_filter1d(weight, 40)[:, None]
        return mean

    up: Floats = Rotation.from_rotvec(at_rest(angle) - angle).apply(at_rest(acc))
    return GRAVITY_M_S2 * _unit(up)


def _gravity_after(gravity: Floats, size: float) -> Floats:
    """Gravity if the sensor turned only `size` times as far from its usual attitude."""
    usual = np.median(gravity, axis=0)
    return GRAVITY_M_S2 * _unit(usual + size * (gravity - usual))


def _wobble(samples: int, rng: np.random.Generator) -> Floats:
    """Random turning as a share of the true rate, as in a leg that swings out of its plane."""
    wobble: Floats = gaussian_filter1d(rng.normal(size=(samples, 3)), rng.uniform(2, 8), axis=0)
    return wobble * (rng.uniform(0, 0.25) / float(wobble.std()))


def _simulated(leg: Clip, rng: np.random.Generator) -> Clip:
    """What an IMU somewhere on this foot, or on this shank, would have measured."""
    smooth = gaussian_filter1d(leg.signal, 0.9, axis=0, mode="nearest") / 1000
    toe, heel, ankle, knee = np.split(smooth, 4, axis=1)
    start, end, other = (
        (ankle, knee, toe - heel) if rng.random() < 0.6 else (heel, toe, knee - ankle)
    )
    along = _unit(end - start)
    across = gaussian_filter1d(np.cross(along, other), rng.uniform(2, 10), axis=0, mode="nearest")
    normal = _unit(np.cross(along, across))
    attitude = Rotation.from_matrix(np.stack([along, np.cross(normal, along), normal], axis=2))
    position = start + rng.uniform(0.1, 0.7) * (end - start) + rng.normal(0, 0.03) * normal
    acc = attitude[1:-1].inv().apply(np.diff(position, 2, axis=0) * RATE_HZ**2 + GRAVITY)
    gyr = (attitude[:-2].inv() * attitude[2:]).as_rotvec(degrees=True) * RATE_HZ / 2
    signal = np.pad(np.hstack([acc, gyr])[3:-3], ((4, 4), (0, 0)), mode="edge")
    # Markers are too smooth to show the impact, which a real sensor feels.
    for at in leg.strikes[(leg.strikes > 0) & (leg.strikes < len(signal) - 12)].round().astype(int):
        ringing = rng.normal(size=(10, 6)) * np.exp(-np.arange(10) / 3)[:, None]
        signal[at + 1 : at + 11] += ringing * np.repeat([12, 60], 3) * rng.random()
    return leg.with_signal(signal)


def _unit(vectors: Floats) -> Floats:
    directions: Floats = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return directions


def _not_walking(samples: int, rng: np.random.Generator) -> Iterator[Clip]:
    """A sensor at rest, swaying, waved about and shaken, in bursts or without pause."""
    count = 600

    def noise(columns: int, width: float) -> Floats:
        values: Floats = gaussian_filter1d(rng.normal(size=(count, columns)), width, axis=0)
        return values / float(values.std())

    for _ in range(samples // count + 1):
        width = float(np.exp(rng.uniform(-0.5, 3.2)))
        effort = np.clip(noise(1, 25) + rng.uniform(-0.3, 3), 0, 1) * rng.random()
        gyr = noise(3, width) * effort * rng.uniform(0, 400) * rng.random(3)
        if rng.random() < 0.2:
            beat = np.sin(np.arange(count) * 2 * np.pi * rng.uniform(0.5, 6) / RATE_HZ)
            gyr[:, 0] = beat * effort[:, 0] * rng.uniform(50, 400)
        angle = np.radians(gyr).cumsum(axis=0) / RATE_HZ * (rng.random() < 0.7)
        acc = Rotation.from_rotvec(-angle).apply(Rotation.random(None, rng).apply(GRAVITY))
        acc += noise(3, width * rng.uniform(0.3, 1)) * effort * rng.uniform(0, 15)
        yield Clip.idle(np.hstack([acc, gyr]) + noise(6, 0.3) * np.repeat([0.05, 0.5], 3))
