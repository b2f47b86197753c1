"""Trains the IMU and accelerometer detectors, on recorded sensors and simulated ones."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait.detectors.imu import INPUTS, MAX_DELAY_S, AccelerometerDetector, ImuDetector
from streamgait.detectors.opinion import OUTPUTS, WHEREABOUTS
from streamgait.errors import DataError
from streamgait.kernels.attitude import RATE_HZ
from streamgait.models import Model
from streamgait.progress import Progress
from streamgait.recordings.labels import KINDS
from streamgait.samples import Floats
from streamgait.training.idle import idle_lessons
from streamgait.training.lessons import Lesson, loss_gradient, recorded
from streamgait.training.recurrent import Batch, fit_stack, stack_of
from streamgait.training.simulated import simulated
from streamgait.training.walks import Walk
from streamgait.training.wearers import another_wearer, with_gravity

HIDDEN = (48, 48, 48)
LANES, STEPS = 32, 64
"""A batch. The gradient reaches back over its steps, which last a stride."""
ROUNDS_A_STRIKE, FEWEST_ROUNDS, MOST_ROUNDS = 4, 800, 16_000
SHARES = {"idle": 0.17, "foot": 0.2, "shank": 0.14, "thigh": 0.16, "trunk": 0.29, "wrist": 0.04}
"""Of the training, whatever there is most of. The trunk is the hardest."""
SIMULATED_WORTH = 0.35  # of a source, beside a recorded one of its size
SIMULATIONS = 2  # of each marker trial
POOL_STEPS, REUSE = 2**18, 2
"""Varying the lessons costs as much as learning them, so each variation serves more than once."""


def fit_imu(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    return _fit("imu", "an IMU", ImuDetector, walks, seed, progress)


def fit_acc(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    return _fit("acc", "an accelerometer alone", AccelerometerDetector, walks, seed, progress)


def _fit(
    name: str,
    sensor: str,
    detector: type[ImuDetector],
    walks: Sequence[Walk],
    seed: int,
    progress: Progress,
) -> Model:
    rng = np.random.default_rng(seed)
    lessons = lessons_of(walks, rng)
    strikes = sum(int((lesson.events[:, 1] == 0).sum()) for lesson in lessons)
    rounds = min(max(ROUNDS_A_STRIKE * strikes, FEWEST_ROUNDS), MOST_ROUNDS)
    batches = _batches(varied(lessons, rng), detector, rng)
    return Model(
        name,
        name,
        "imu",
        detector.inputs,
        RATE_HZ,
        MAX_DELAY_S,
        f"heel strike and toe off from {sensor}, on a leg or the trunk at any angle",
        arrays=fit_stack(stack_of((INPUTS, *HIDDEN, OUTPUTS), rng), batches, rounds, progress),
    )


def lessons_of(walks: Sequence[Walk], rng: np.random.Generator) -> list[Lesson]:
    """Of the walks' IMUs and markers, and of sensors that do not walk."""
    lessons = [lesson for walk in walks for lesson in recorded(walk)]
    lessons += [lesson for walk in SIMULATIONS * [*walks] for lesson in simulated(walk, rng)]
    for kind, label in enumerate(KINDS):
        if not any(kind in lesson.events[:, 1] for lesson in lessons):
            raise DataError(f"too few {label} labels within the recordings to train this method")
    lessons += idle_lessons(rng)
    return [with_gravity(lesson) for lesson in lessons]


def varied(lessons: Sequence[Lesson], rng: np.random.Generator) -> Iterator[Lesson]:
    """Variations without end."""
    chances = _chances(lessons).cumsum()
    while True:
        yield another_wearer(lessons[chances.searchsorted(rng.random() * chances[-1])], rng)


def _chances(lessons: Sequence[Lesson]) -> Floats:
    """Within its place's share, a source counts by the root of its size, so that none drowns."""
    sizes = np.sqrt([lesson.known.sum() for lesson in lessons]) + 1e-9
    sources = np.unique(
        [f"{lesson.source} {lesson.place}" for lesson in lessons], return_inverse=True
    )[1]
    worth = np.sqrt(np.bincount(sources, sizes**2)) / np.bincount(sources, sizes)
    chances = sizes * worth[sources]
    chances[[lesson.source.endswith("simulated") for lesson in lessons]] *= SIMULATED_WORTH
    places = np.array([lesson.place for lesson in lessons])
    shares = np.array([SHARES[place] for place in WHEREABOUTS])
    chances *= shares[places] / np.bincount(places, chances)[places]
    total: Floats = chances / chances.sum()
    return total


def _batches(
    lessons: Iterator[Lesson], detector: type[ImuDetector], rng: np.random.Generator
) -> Iterator[Batch]:
    """Each lane runs through varied lessons, one after the other."""
    while True:
        pool: list[tuple[Floats, Floats, NDArray[np.void]]] = []
        steps = 0
        while steps < POOL_STEPS:
            lesson = next(lessons)
            inputs = detector.features(lesson.signal)
            goes_on = np.ones((len(inputs), 1), np.float32)
            goes_on[0] = 0
            pool.append((inputs, goes_on, lesson.targets()))
            steps += len(inputs)
        for _ in range(REUSE):
            order = rng.permutation(len(pool))
            inputs, goes_on, targets = (_in_lanes([pool[at][n] for at in order]) for n in range(3))
            goes_on[0, 0] = 0
            for batch in range(len(inputs)):
                gradient = partial(loss_gradient, targets=targets[batch])
                yield Batch(inputs[batch], goes_on[batch], gradient)


def _in_lanes(pieces: list[NDArray[Any]]) -> NDArray[Any]:
    """By batch, step and lane."""
    rows = np.concatenate(pieces)[:POOL_STEPS]
    return np.ascontiguousarray(np.moveaxis(rows.reshape(LANES, -1, STEPS, *rows.shape[1:]), 0, 2))
