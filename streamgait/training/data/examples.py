"""Training examples for the IMU network, with their targets and the gradient of the loss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from streamgait.channels import GRAVITY_M_S2, SIDES, Side, has_quantities, place_of_imu, vector
from streamgait.detectors.imu.detector import ImuDetector
from streamgait.detectors.imu.features import (
    AGE_GROUP_SIZE,
    AGES,
    IDLE,
    LEG,
    ON_TRUNK,
    ON_WRIST,
    PLACE_AT,
    PLACEMENTS,
    SIDES_AT,
    STEP,
    TRUNK,
)
from streamgait.kernels.vectors import RATE_HZ
from streamgait.recordings.recording import LABEL_TYPES, Labels
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk

Mask = NDArray[np.bool_]

STILL_DEG_S, STILL_M_S2, STILL_S = 15.0, 0.8, 0.7
"""A sensor whose angular rate and acceleration stay within the first two, for STILL_S before and
after a sample, takes no step there. That is known without any label."""
WALKING_S, IDLE_S = 0.7, 1.3
"""For WALKING_S after an event, the signal shows where the sensor is worn. Further than IDLE_S from
any event, nobody walks."""
MIN_RUN_S = 1.0
SIDE_WEIGHT, PLACE_WEIGHT = 1.0, 0.3
"""The weights of side and place in the loss, where the timing of one kind of event weighs 1."""
LOGISTIC_SCALE = 0.55
"""The scale of a logistic distribution whose standard deviation is 1."""

TARGET = np.dtype(
    [
        ("age", "f4", 2),  # in samples, of the newest strike and toe off
        ("on_right", "f4", 2),  # whether each of those two is the right foot's
        ("weight", "f4", (2, 2)),  # by LEG or TRUNK, then by kind of event; 0 if unknown
        ("scatter", "f4"),  # of the labels, in samples
        ("where", "i4"),  # the sensor's place, or -1 if it is unknown
    ]
)
"""What the network should output at one of its steps."""


@dataclass(frozen=True)
class Example:
    """One IMU's unbroken signal with its labelled events, for training the IMU networks.

    `source` names the data set and place, and `place` is an index into PLACEMENTS. With the place
    IDLE, the example has no steps, and holds for a sensor that is worn anywhere.

    `events` has a row for each event, in the order of time: its position in samples, its index in
    LABEL_TYPES, and 1 for the right foot. `known` says for each sample and kind of event whether
    such an event there would be listed. The labels lie about `scatter` samples from the true
    events.
    """

    source: str
    place: int
    signal: Floats
    events: Floats
    known: Mask
    scatter: float = 1.0

    @classmethod
    def of(
        cls,
        source: str,
        place: str,
        signal: Floats,
        start: int,
        labels: Labels,
        sides: tuple[Side, ...],
    ) -> "Example":
        """Make an example from a signal and its walk's labels.

        `start` is the index of the signal's first sample in the resampled walk. `sides` are the
        feet whose events this sensor should detect.
        """
        times_s = (start + np.arange(len(signal))) / RATE_HZ
        events = [
            (time_s * RATE_HZ - start, number, side == "right")
            for number, kind in enumerate(LABEL_TYPES)
            for side in sides
            for time_s in labels.of(kind, side)
        ]
        known = [
            np.all([labels.covers(kind, s, times_s) for s in sides], axis=0) for kind in LABEL_TYPES
        ]
        return cls(
            source,
            PLACEMENTS.index(place) if labels else IDLE,
            signal,
            np.array(sorted(events), float).reshape(-1, 3),
            np.column_stack(known) | _is_still(signal)[:, None],
            labels.scatter_s * RATE_HZ,
        )

    def resampled(self, positions: Floats) -> "Example":
        """The example interpolated at these rising positions, which become its new samples."""
        rows = np.minimum(positions.astype(int), len(self.signal) - 2)
        before = self.signal[rows]
        signal = before + (self.signal[rows + 1] - before) * (positions - rows)[:, None]
        at = self.events[:, 0]
        events = self.events[(at > positions[0]) & (at < positions[-1])]
        events[:, 0] = np.interp(events[:, 0], positions, np.arange(len(positions)))
        return replace(self, signal=signal, events=events, known=self.known[rows])

    def targets(self) -> NDArray[np.void]:
        """A row of TARGET for each step of the network."""
        indices = np.arange(STEP - 1, len(self.signal), STEP)
        targets = np.zeros(len(indices), TARGET)
        targets["scatter"] = self.scatter
        known = self.known[indices] & self.known[np.maximum(indices - STEP * AGES // 2, 0)]
        for kind in range(len(LABEL_TYPES)):
            own = np.vstack([(-1e4, kind, 0), self.events[self.events[:, 1] == kind]])
            # The true event may precede its label, so a label counts from 3 scatters before it.
            newest = own[np.searchsorted(own[:, 0], indices + 3 * self.scatter) - 1]
            targets["age"][:, kind] = indices - newest[:, 0]
            targets["on_right"][:, kind] = newest[:, 2]
        targets["weight"][:, LEG] = known * (self.place < ON_TRUNK)
        targets["weight"][:, TRUNK] = known * (self.place in (IDLE, ON_TRUNK))
        since, until = _distances(self.events[:, 0], indices)
        idle = (np.minimum(since, until) > IDLE_S * RATE_HZ) & known.all(axis=1)
        if self.place == ON_WRIST:
            idle[:] = False
        targets["where"] = np.select([since < WALKING_S * RATE_HZ, idle], [self.place, IDLE], -1)
        return targets


def _distances(positions: Floats, indices: Integers) -> tuple[Floats, Floats]:
    """For each index, the samples since the last event and the samples until the next."""
    padded = np.concatenate([[-np.inf], positions, [np.inf]])
    following = np.searchsorted(padded, indices)
    return indices - padded[following - 1], padded[following] - indices


def _is_still(signal: Floats) -> Mask:
    acc, gyr = (np.linalg.norm(part, axis=1) for part in (signal[:, :3], signal[:, 3:6]))
    moves = (gyr > STILL_DEG_S) | (np.abs(acc - GRAVITY_M_S2) > STILL_M_S2)
    still: Mask = ~maximum_filter1d(moves, round(2 * STILL_S * RATE_HZ))
    return still


def recorded_examples(walk: Walk) -> Iterator[Example]:
    """An example for each unbroken run of each labelled IMU in a walk.

    An accelerometer without a gyroscope gets angular rates of zero.
    """
    for side in SIDES:
        has_gyr = has_quantities(walk.channels, side, vector("gyr"))
        inputs = vector("acc", "gyr") if has_gyr else vector("acc")
        if not has_quantities(walk.channels, side, inputs):
            continue
        place = walk.place or place_of_imu(walk.channels, side)
        if not place:
            place = _found_place(walk, side) if side in walk.labels.sides() else "trunk"
        sides = SIDES[:2] if place == "trunk" else (side,)
        if not set(sides) <= set(walk.labels.sides()):
            continue
        for start, run in walk.runs(side, inputs, RATE_HZ, ImuDetector.bridge_s):
            if len(run) > MIN_RUN_S * RATE_HZ:
                signal = np.pad(run, ((0, 0), (0, 6 - len(inputs))))
                yield Example.of(f"{walk.lab} {place}", place, signal, start, walk.labels, sides)


def _found_place(walk: Walk, side: Side) -> str:
    """The place of an IMU that is known to be on a leg, according to the bundled model."""
    model = "imu" if has_quantities(walk.channels, side, vector("gyr")) else "acc"
    places = [place for own, place in walk.placements(model) if own == side]
    return next((place for place in places if place in ("shank", "thigh")), "foot")


def loss_gradient(outputs: Floats, targets: NDArray[np.void]) -> Floats:
    """The gradient of the IMU network's loss with respect to its outputs.

    The loss is the mean cross-entropy of each group of outputs, wherever its target is known.
    """
    shape = outputs.shape
    # With the classes first, sums over them run along whole rows.
    logits, targets = outputs.reshape(-1, shape[-1]).T.copy(), targets.reshape(-1)
    ages, weights = targets["age"].T.copy(), targets["weight"].transpose(1, 2, 0).copy()
    edges = STEP * np.arange(AGE_GROUP_SIZE, dtype=np.float32)[:, None]
    below = 0.5 * np.tanh((edges - ages[:, None]) / (2 * LOGISTIC_SCALE * targets["scatter"]))
    in_sight = below[:, -1] - below[:, 0]
    wanted = np.concatenate([1 - in_sight[:, None], np.diff(below, axis=1)], axis=1)
    dating = logits[:SIDES_AT].reshape(2, 2, AGE_GROUP_SIZE, -1)
    dating[:] = (softmax(dating) - wanted) * weights[:, :, None]
    sides, on_right = logits[SIDES_AT:PLACE_AT].reshape(2, 2, -1), targets["on_right"].T
    sides[:] = softmax(sides) - np.stack([1 - on_right, on_right], axis=1)
    sides *= (SIDE_WEIGHT * weights[TRUNK] * in_sight)[:, None]
    places, where = logits[PLACE_AT:], targets["where"]
    places[:] = softmax(places) - (np.arange(len(places))[:, None] == where)
    places *= np.float32(PLACE_WEIGHT) * (where >= 0)
    return np.ascontiguousarray(logits.T).reshape(shape) / len(targets)


def softmax(logits: Floats) -> Floats:
    """The softmax over the last axis but one."""
    powers = np.exp(logits - logits.max(axis=-2, keepdims=True))
    probabilities: Floats = powers / powers.sum(axis=-2, keepdims=True)
    return probabilities
