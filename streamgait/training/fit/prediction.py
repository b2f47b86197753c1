"""Trains the networks that forecast a strike and follow the phase, for IMUs and for markers."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from streamgait._util.progress import Progress
from streamgait.analysis.prediction.network import (
    BINS,
    OUTPUTS,
    PACE_AT,
    PACES_HZ,
    PAST,
    PHASES,
    PHASES_AT,
    RATE_HZ,
    SIGNALS,
    STEP,
    features,
)
from streamgait.channels import vector
from streamgait.detectors.imu.features import ON_TRUNK
from streamgait.detectors.markers import MarkerDetector
from streamgait.models import Model
from streamgait.samples import Floats
from streamgait.training.data.examples import LOGISTIC_SCALE, softmax
from streamgait.training.data.walks import Walk
from streamgait.training.fit import imu, markers
from streamgait.training.fit.perceptron import clips_by_person
from streamgait.training.fit.recurrent import Series, Targets, batches, fit_stack, stack_of

HIDDEN = {"imu": (64, 64, 64), "markers": (48, 48, 48)}
ROUNDS = {"imu": 12_000, "markers": 5000}
SHARES = {"idle": 0.1, "foot": 0.48, "shank": 0.22, "thigh": 0.14, "trunk": 0.04, "wrist": 0.02}
"""Each place's share of the training examples. From the trunk and the wrist, the network learns
only to predict nothing."""
THREE_CHANNEL_SHARE = 0.2
"""The share of signals that lack the gyroscope or the heel marker, so that one network works with
and without them."""
IDLE_SHARE = 0.05
"""The share of marker signals in which nobody walks."""
LAST_STANCE_S = 0.6
"""For this long after a walk's last strike, the signal does not show that the walk has ended."""
PHASE_SCATTER = 0.6
"""The standard deviation of the phase's target, in classes. With less, the network would not learn
phases that lie between two classes."""
PHASE_WEIGHT, PACE_WEIGHT = 0.3, 0.3
"""The weights of phase and pace in the loss. The landing weighs 1, and is within the network's
horizon for only a third of a stride."""

TARGET = np.dtype(
    [
        ("landing", "f4"),  # in samples from now
        ("scatter", "f4"),
        ("phase", "f4"),  # as a share of the stride
        ("pace", "f4"),  # the logarithm of the strides a second
        ("walks", "f4"),  # 1 within a stride, and 0 in a pause
        ("weight", "f4", 2),  # of the landing and the phase: 0 where they are not known
    ]
)
"""What the network should output at one of its steps."""


def fit_ahead_imu(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    rng = np.random.default_rng(seed)

    def sequences() -> Iterator[Series]:
        for example in imu.augmented_examples(imu.examples_of(walks, rng), SHARES, rng):
            signal = example.signal[:, : 3 if rng.random() < THREE_CHANNEL_SHARE else 6]
            strikes = example.events[(example.events[:, 1] == 0) & (example.place < ON_TRUNK), 0]
            known = example.known[:, 0] | (example.place >= ON_TRUNK)
            yield features("imu", signal), targets_of(strikes, known, example.scatter)

    return _fit("imu", vector("acc", "gyr"), sequences(), rng, progress)


def fit_ahead_markers(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    rng = np.random.default_rng(seed)
    people = clips_by_person(walks, MarkerDetector, RATE_HZ)

    def sequences() -> Iterator[Series]:
        while True:
            clips = people[rng.integers(len(people))]
            clip = markers.augmented(clips[rng.integers(len(clips))].excerpt(800, rng), rng)
            if rng.random() < IDLE_SHARE:
                clip = next(markers.standing(6, rng))
            signal = clip.signal[:, : 3 if rng.random() < THREE_CHANNEL_SHARE else 6]
            yield features("markers", signal), targets_of(clip.strikes, clip.known, 1.0)

    return _fit("markers", MarkerDetector.inputs, sequences(), rng, progress)


def _fit(
    sensor: str,
    inputs: tuple[str, ...],
    sequences: Iterator[Series],
    rng: np.random.Generator,
    progress: Progress,
) -> Model:
    stack = stack_of((STEP * SIGNALS[sensor], *HIDDEN[sensor], OUTPUTS), rng)
    arrays = fit_stack(stack, batches(sequences, loss_gradient, rng), ROUNDS[sensor], progress)
    name, description = f"ahead-{sensor}", "the coming strike and the phase of the stride"
    return Model(name, name, sensor, inputs, RATE_HZ, 0.0, description, arrays=arrays)


def targets_of(strikes: Floats, known: NDArray[np.bool_], scatter: float) -> Targets:
    """A row of TARGET for each step of the network.

    `known` says for each sample whether a strike there would be listed in `strikes`.
    """
    indices = np.arange(STEP - 1, len(known), STEP)
    targets = np.zeros(len(indices), TARGET)
    longest = RATE_HZ / PACES_HZ[0]
    padded = np.concatenate([[-1e5], strikes, [1e5]])
    unknown_counts = np.concatenate([[0], np.cumsum(~known)])

    def all_known(first: Floats, last: Floats) -> NDArray[np.bool_]:
        start, stop = (np.clip(at, 0, len(known)).astype(int) for at in (first, last))
        is_inside = (first >= 0) & (last <= len(known))
        return np.asarray((unknown_counts[start] == unknown_counts[stop]) & is_inside)

    coming = padded[np.searchsorted(padded, indices - PAST - 3 * scatter)]
    targets["landing"], targets["scatter"] = coming - indices, scatter
    seen_to = np.minimum(coming, indices + BINS - PAST)
    targets["weight"][:, 0] = all_known(np.minimum(indices, seen_to - 1), seen_to)

    following = np.searchsorted(padded, indices)
    last, coming = padded[following - 1], padded[following]
    targets["walks"] = walks = coming - last < longest
    targets["phase"] = (indices - last) / (coming - last)
    targets["pace"] = np.log(RATE_HZ / (coming - last))
    rests = (indices - last > LAST_STANCE_S * RATE_HZ) & (coming - indices > BINS)
    # A stride may reach beyond either end of what is known.
    rests &= all_known(np.maximum(indices - longest / 3, 0), indices + longest / 3)
    rests &= (indices > longest / 3) | (len(strikes) == 0)
    targets["weight"][:, 1] = np.where(walks, all_known(last, coming), rests)
    return targets


def loss_gradient(outputs: Floats, targets: Targets) -> Floats:
    """The gradient of the loss with respect to the network's outputs.

    The loss is the cross-entropy of landing and phase, plus the squared error of the pace.
    """
    shape = outputs.shape
    logits, targets = outputs.reshape(-1, shape[-1]).T.copy(), targets.reshape(-1)
    weights, walks = targets["weight"].T, targets["walks"]
    edges = np.arange(-PAST, BINS - PAST + 1, dtype=np.float32)[:, None]
    below = 0.5 * np.tanh((edges - targets["landing"]) / (2 * LOGISTIC_SCALE * targets["scatter"]))
    wanted = np.vstack([1 - below[-1] + below[0], np.diff(below, axis=0)])
    logits[:PHASES_AT] = (softmax(logits[:PHASES_AT]) - wanted) * weights[0]

    apart = np.arange(PHASES, dtype=np.float32)[:, None] - PHASES * targets["phase"]
    apart -= PHASES * np.round(apart / PHASES)
    near = np.exp(np.maximum(-0.5 * (apart / PHASE_SCATTER) ** 2, -20))
    wanted = np.vstack([1 - walks, walks * near / near.sum(axis=0)])
    phases = logits[PHASES_AT:PACE_AT]
    phases[:] = (softmax(phases) - wanted) * (PHASE_WEIGHT * weights[1])
    logits[PACE_AT] = (logits[PACE_AT] - targets["pace"]) * (PACE_WEIGHT * weights[1] * walks)
    return np.ascontiguousarray(logits.T).reshape(shape) / len(targets)
