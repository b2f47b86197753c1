"""Fits small feed-forward networks, and prepares the signals that they learn from.

`fit_layers` is the training loop of every such network. The rest serves mainly the onset detectors,
for insoles and markers, whose network classifies each sample by the kind and age of the newest
event. Their walks are cut into `Clip`s, from which `draw_examples` draws for `fit_onset_network`.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier, MLPRegressor

from streamgait._util.progress import Progress
from streamgait.detectors.base import Detector
from streamgait.detectors.onset import OnsetDetector
from streamgait.errors import DataError
from streamgait.recordings.recording import LABEL_TYPES
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk

UNLABELLED = -1


@dataclass(frozen=True)
class Clip:
    """An unbroken stretch of one foot's signal with its labels, for training a detector.

    The signal is at the model's rate, and `strikes` and `toe_offs` are positions in its samples.
    `known` says for each sample whether an event there would be labelled.
    """

    signal: Floats
    strikes: Floats
    toe_offs: Floats
    known: np.typing.NDArray[np.bool_]

    @classmethod
    def idle(cls, signal: Floats) -> "Clip":
        """A signal in which nobody walks."""
        known = np.ones(len(signal), bool)
        return cls(np.ascontiguousarray(signal), np.empty(0), np.empty(0), known)

    def with_signal(self, signal: Floats) -> "Clip":
        return Clip(np.ascontiguousarray(signal), self.strikes, self.toe_offs, self.known)

    def stretched(self, factor: float) -> "Clip":
        """The same walk, taking `factor` times as long."""
        source = np.arange(0, len(self.signal) - 1, 1 / factor)
        signal, known = resample(self.signal, source), self.known[source.astype(int)]
        return Clip(signal, self.strikes * factor, self.toe_offs * factor, known)

    def cropped(self, start: int) -> "Clip":
        """The clip from sample `start` on, but at least its second half."""
        return self._part(min(start, len(self.signal) // 2), len(self.signal))

    def excerpt(self, samples: int, rng: np.random.Generator) -> "Clip":
        """A random part of the clip, at most `samples` long."""
        start = int(rng.integers(max(len(self.signal) - samples, 0) + 1))
        return self._part(start, start + samples)

    def _part(self, start: int, stop: int) -> "Clip":
        signal, known = self.signal[start:stop], self.known[start:stop]
        return Clip(signal, self.strikes - start, self.toe_offs - start, known)

    def classes(self, ages: int) -> Integers:
        """Each sample's class, which encodes the kind and age of the newest event.

        The class is 0 if the last `ages` samples hold no event, and UNLABELLED if that is unknown.
        """
        classes = np.zeros(len(self.signal), int)
        events = [(at, 0) for at in self.strikes] + [(at, 1) for at in self.toe_offs]
        for position, kind in sorted(events):
            indices = round(position) + np.arange(ages)
            inside = (indices >= 0) & (indices < len(classes))
            classes[indices[inside]] = 1 + kind * ages + np.flatnonzero(inside)
        return np.where(self.known, classes, UNLABELLED)


def resample(signal: Floats, positions: Floats) -> Floats:
    grid = np.arange(len(signal))
    return np.column_stack([np.interp(positions, grid, column) for column in signal.T])


def coarsened(signal: Floats, step: float, rng: np.random.Generator) -> Floats:
    """The signal as if a device had taken only every `step`th sample, interpolated back."""
    taken = np.arange(rng.uniform(0, step), len(signal) + step, step)
    return resample(resample(signal, taken), (np.arange(len(signal)) - taken[0]) / step)


def clips_of(walks: Sequence[Walk], detector: type[Detector], rate_hz: float) -> list[Clip]:
    """The labelled stretches of every foot that has the detector's channels."""
    clips = []
    for walk in walks:
        for side in walk.labels.sides():
            inputs = detector.inputs_among(walk.channels, side)
            for start, run in walk.runs(side, inputs, rate_hz, detector.bridge_s) if inputs else ():
                times_s = (start + np.arange(len(run))) / rate_hz
                known = np.any(
                    [walk.labels.covers(kind, side, times_s) for kind in LABEL_TYPES], axis=0
                )
                strikes, toe_offs = (
                    walk.labels.of(kind, side) * rate_hz - start for kind in LABEL_TYPES
                )
                if known.sum() > 0.2 * rate_hz:
                    clips.append(Clip(run, strikes, toe_offs, known))
    return clips


def clips_by_person(
    walks: Sequence[Walk], detector: type[Detector], rate_hz: float
) -> list[list[Clip]]:
    """A list of clips for each person who has any, in the order of the people's names."""
    return [
        clips
        for person in sorted({walk.person for walk in walks})
        if (clips := clips_of([w for w in walks if w.person == person], detector, rate_hz))
    ]


def draw_examples(
    clips: Iterable[Clip], detector: type[OnsetDetector], count: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """The features and classes of about `count` random samples. Class 0 is drawn less often."""
    labelled = [(clip, clip.classes(detector.ages)) for clip in clips]
    weights = [np.select([classes > 0, classes == 0], [1.0, 0.4]) for _, classes in labelled]
    share = count / max(sum(float(weight.sum()) for weight in weights), 1.0)
    features, targets = [], []
    for (clip, classes), weight in zip(labelled, weights, strict=True):
        indices = np.flatnonzero(rng.random(len(weight)) < weight * min(share, 1.0))
        features.append(detector.features(clip.signal, indices))
        targets.append(classes[indices])
    return np.concatenate(features), np.concatenate(targets)


def fit_onset_network(
    draw: Callable[[], tuple[Floats, Integers]],
    ages: int,
    hidden: tuple[int, int],
    rounds: int,
    seed: int,
    progress: Progress,
) -> dict[str, Floats]:
    """Fit an onset detector's network. `draw` gives new features and classes for each round."""
    network = MLPClassifier(hidden, alpha=0.2, max_iter=2, random_state=np.random.RandomState(seed))

    def draws() -> Iterator[tuple[Floats, Integers]]:
        features, targets = draw()
        for kind, name in enumerate(LABEL_TYPES):
            if not np.isin(1 + kind * ages + np.arange(ages), targets).all():
                raise DataError(f"too few {name} labels within the recordings to train this method")
        network.set_params(batch_size=min(512, len(targets)))
        while True:
            yield features, targets
            features, targets = draw()

    return fit_layers(network, draws(), cosine_rates(4e-3, rounds), progress=progress)


def cosine_rates(first: float, rounds: int) -> list[float]:
    """A learning rate for each round, falling along half a cosine from about `first` to near 0."""
    return [first / 2 * (1 + np.cos(np.pi * done / rounds)) + 2e-5 for done in range(rounds)]


def fit_layers(
    network: MLPClassifier | MLPRegressor,
    data: Iterator[tuple[Floats, Floats | Integers]],
    rates: Sequence[float],
    spread_floor: float = 1e-3,
    feature_weights: Floats | float = 1.0,
    progress: Progress = lambda share: None,
) -> dict[str, Floats]:
    """Fit a network with two hidden layers, and return its three layers as a model's arrays.

    There is one round of `network.max_iter` epochs at each of the learning `rates`. Each round
    takes the next features and targets from `data`.

    The network sees features that are standardised by the first round's mean and spread, and then
    multiplied by `feature_weights`. `spread_floor` is added to each standard deviation, so that a
    nearly constant feature is not blown up. This scaling is folded into the first layer, so the
    returned layers take unscaled features. Each has a row of weights for each input, and then a
    row of biases.
    """
    for done, rate in enumerate(rates):
        features, targets = next(data)
        if done == 0:
            mean = features.mean(axis=0)
            spread = (features.std(axis=0) + np.float32(spread_floor)) / feature_weights
        network.set_params(learning_rate_init=rate, warm_start=True)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit((features - mean) / spread, targets)
        progress((done + 1) / len(rates))
    weights, biases = list(network.coefs_), list(network.intercepts_)
    biases[0] = biases[0] - (mean / spread) @ weights[0]
    weights[0] = weights[0] / spread[:, None]
    return {
        f"layer_{layer}": np.vstack([weights[layer], biases[layer]]).astype(np.float32)
        for layer in range(3)
    }
