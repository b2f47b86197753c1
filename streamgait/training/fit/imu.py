"""Trains the IMU and accelerometer detectors, on recorded sensors and simulated ones."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamgait._util.progress import Progress
from streamgait.detectors.imu.detector import (
    INPUTS,
    MAX_DELAY_S,
    AccelerometerDetector,
    ImuDetector,
)
from streamgait.detectors.imu.features import OUTPUTS, PLACEMENTS
from streamgait.errors import DataError
from streamgait.kernels.vectors import RATE_HZ
from streamgait.models import Model
from streamgait.recordings.recording import LABEL_TYPES
from streamgait.samples import Floats
from streamgait.training.augment.imu import augmented, with_gravity
from streamgait.training.augment.simulation import idle_examples, simulated
from streamgait.training.data.examples import Example, loss_gradient, recorded_examples
from streamgait.training.data.walks import Walk
from streamgait.training.fit.recurrent import batches, fit_stack, stack_of

HIDDEN = (48, 48, 48)
ROUNDS_PER_STRIKE, MIN_ROUNDS, MAX_ROUNDS = 4, 800, 16_000
"""The length of training grows with the number of labelled strikes, within these limits."""
SHARES = {"idle": 0.17, "foot": 0.2, "shank": 0.14, "thigh": 0.16, "trunk": 0.29, "wrist": 0.04}
"""Each place's share of the training examples, however much data it has. The trunk is the hardest
to learn."""
SIMULATED_WEIGHT = 0.35
"""The weight of a simulated source, where a recorded one of the same size weighs 1."""
SIMULATIONS = 2
"""How many times IMUs are simulated on each marker trial."""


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
    examples = examples_of(walks, rng)
    strikes = sum(int((example.events[:, 1] == 0).sum()) for example in examples)
    rounds = min(max(ROUNDS_PER_STRIKE * strikes, MIN_ROUNDS), MAX_ROUNDS)
    drawn = augmented_examples(examples, SHARES, rng)
    sequences = ((detector.features(example.signal), example.targets()) for example in drawn)
    stack = stack_of((INPUTS, *HIDDEN, OUTPUTS), rng)
    return Model(
        name,
        name,
        "imu",
        detector.inputs,
        RATE_HZ,
        MAX_DELAY_S,
        f"heel strike and toe off from {sensor}, on a leg or the trunk at any angle",
        arrays=fit_stack(stack, batches(sequences, loss_gradient, rng), rounds, progress),
    )


def examples_of(walks: Sequence[Walk], rng: np.random.Generator) -> list[Example]:
    """Examples from the walks' IMUs, from IMUs simulated on their markers, and without steps."""
    examples = [example for walk in walks for example in recorded_examples(walk)]
    examples += [example for walk in SIMULATIONS * [*walks] for example in simulated(walk, rng)]
    for kind, label in enumerate(LABEL_TYPES):
        if not any(kind in example.events[:, 1] for example in examples):
            raise DataError(f"too few {label} labels within the recordings to train this method")
    examples += idle_examples(rng)
    return [with_gravity(example) for example in examples]


def augmented_examples(
    examples: Sequence[Example], shares: Mapping[str, float], rng: np.random.Generator
) -> Iterator[Example]:
    """An endless series of augmented examples, in which each place has its share."""
    chances = _probabilities(examples, shares).cumsum()
    while True:
        yield augmented(examples[chances.searchsorted(rng.random() * chances[-1])], rng)


def _probabilities(examples: Sequence[Example], shares: Mapping[str, float]) -> Floats:
    """The probability with which each example is drawn.

    Within its place's share, a source counts by the square root of its size, so that large sources
    do not crowd out small ones.
    """
    sizes = np.sqrt([example.known.sum() for example in examples]) + 1e-9
    names = [f"{example.source} {example.place}" for example in examples]
    sources = np.unique(names, return_inverse=True)[1]
    weights = np.sqrt(np.bincount(sources, sizes**2)) / np.bincount(sources, sizes)
    chances = sizes * weights[sources]
    chances[[example.source.endswith("simulated") for example in examples]] *= SIMULATED_WEIGHT
    places = np.array([example.place for example in examples])
    wanted = np.array([shares[place] for place in PLACEMENTS])
    chances *= wanted[places] / np.bincount(places, chances)[places]
    total: Floats = chances / chances.sum()
    return total
