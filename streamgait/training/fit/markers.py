"""Trains the default marker detectors. Labelled steps are scarce, so each is varied many times."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamgait._util.progress import Progress
from streamgait.detectors.markers import MarkerDetector, ToeDetector
from streamgait.detectors.onset import MAX_DELAY_S, RATE_HZ
from streamgait.models import Model
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk
from streamgait.training.fit.perceptron import (
    Clip,
    clips_by_person,
    coarsened,
    draw_examples,
    fit_onset_network,
)

HIDDEN, ROUNDS = (96, 64), 20
LOG_STRETCH = (-0.25, 0.0, 0.7)
"""The minimum, mode and maximum of the logarithm of the factor by which time is stretched."""
SAMPLES_PER_PERSON, EXAMPLES = 6000, 150_000
"""The fewest samples that a round augments of each person, and the number that it trains on.
Everyone gives about as many, so that a few long treadmill trials do not dominate."""


def fit_markers(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    description = "foot contact and foot off from heel and toe markers"
    return _fit("markers", description, MarkerDetector, walks, seed, progress)


def fit_toe(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    description = "foot contact and foot off from a toe marker alone"
    return _fit("toe", description, ToeDetector, walks, seed, progress)


def _fit(
    name: str,
    description: str,
    detector: type[MarkerDetector],
    walks: Sequence[Walk],
    seed: int,
    progress: Progress,
) -> Model:
    rng = np.random.default_rng(seed)
    people = clips_by_person(walks, detector, RATE_HZ)
    budget = max(SAMPLES_PER_PERSON, EXAMPLES // len(people))

    def draw() -> tuple[Floats, Integers]:
        varied = []
        for clips in people:
            size = np.mean([RATE_HZ + clip.known.sum() for clip in clips])
            drawn = rng.integers(len(clips), size=1 + int(budget / size))
            varied += [augmented(clips[at], rng) for at in drawn]
        idle = standing(len(detector.inputs), rng)
        return draw_examples([*varied, *idle], detector, EXAMPLES, rng)

    arrays = fit_onset_network(draw, detector.ages, HIDDEN, ROUNDS, seed, progress)
    return Model(
        name, name, "markers", detector.inputs, RATE_HZ, MAX_DELAY_S, description, arrays=arrays
    )


def augmented(clip: Clip, rng: np.random.Generator) -> Clip:
    """The clip at another pace and size, with its markers placed and filtered differently."""
    clip = clip.stretched(float(np.exp(rng.triangular(*LOG_STRETCH))))
    if rng.random() < 0.3:  # Trials start anywhere in the cycle.
        clip = clip.cropped(int(rng.integers(clip.known.argmax() + 16)))
    markers = clip.signal.reshape(len(clip.signal), -1, 3).copy()
    if markers.shape[1] == 2:
        along = markers[:, 0] - markers[:, 1]
        heading = np.median(along, axis=0) * [1, 1, 0]
        above = np.cross(along, np.cross(heading / np.linalg.norm(heading), [0, 0, 1]))
        for marker in (0, 1):
            markers[:, marker] += rng.normal(0, 0.07) * along + rng.normal(0, 0.05) * above
    if rng.random() < 0.25:  # Put the walk on a belt that moves as fast as the walker.
        drift = np.polyfit(np.arange(len(markers)), markers[:, 0, :2], 1)[0]
        markers[:, :, :2] -= np.arange(len(markers))[:, None, None] * drift
    markers *= np.exp(rng.normal(0, 0.15)) * np.exp(rng.normal(0, 0.12) * np.array([1, 1, -1]))
    signal = markers.reshape(len(markers), -1)
    if rng.random() < 0.4:
        signal = gaussian_filter1d(signal, rng.uniform(0.5, 1.8), axis=0, mode="nearest")
    signal += rng.normal(0, 0.8 * rng.random() ** 3, signal.shape)
    return clip.with_signal(coarsened(signal, rng.choice([1, 1, 1, 1, 5 / 3]), rng))


def standing(columns: int, rng: np.random.Generator) -> Iterator[Clip]:
    """Markers that jitter and sway on the spot."""
    for _ in range(20):
        sway = gaussian_filter1d(rng.normal(size=(500, columns)), rng.uniform(8, 40), axis=0)
        jitter = rng.normal(0, 2 * rng.random() ** 2, sway.shape)
        yield Clip.idle(sway * rng.uniform(0, 40) + jitter + [170, 0, 0, 0, 0, 0][:columns])
