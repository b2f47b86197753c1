"""Trains the network of `kernels.recurrent` by backpropagation through time.

`stack_of` makes its layers, `batches` packs signals of any length into batches, and `fit_stack`
trains. scikit-learn has no recurrent network, and PyTorch would add gigabytes for one gradient.

Arrays are float32. Their axes are the time step, the sequence within the batch, and the unit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait._util.progress import Progress
from streamgait.samples import Floats

LEARNING_RATE, WEIGHT_DECAY = 5e-3, 0.1
WARM_UP_ROUNDS = 50
"""The learning rate rises over this many rounds, and then falls linearly to zero."""
MOMENTUM, SCALE_MOMENTUM = 0.9, 0.98
AXES_ROUNDS = 20
"""The number of rounds between two updates of the optimiser's eigenvectors."""
MAX_GRADIENT_NORM = 1.0
"""Gradients are clipped to this norm, so that a rare exploding gradient does no harm."""
MAX_MEMORY_STEPS = 30
"""The gates are initialised with time constants from one step up to this many."""

BATCH_SIZE, BATCH_STEPS = 32, 64
"""The sequences and the time steps in a batch. The gradient reaches back over those steps, which
last about a stride."""
POOL_STEPS, REUSE = 2**18, 2
"""How many steps of augmented signal are made at a time, and how often they are trained on.
Augmenting a signal costs as much as learning from it, so each is used more than once."""

Targets = NDArray[np.void]
Series = tuple[Floats, Targets]
"""One signal's inputs and targets, with a row for each step."""


@dataclass(frozen=True)
class Batch:
    """The data for one round of training: some time steps of several sequences, side by side.

    `continues` is 0 at a step that begins a new signal, and 1 elsewhere. `gradient` takes the
    network's outputs and returns the gradient of the loss with respect to them.
    """

    inputs: Floats
    continues: Floats
    gradient: Callable[[Floats], Floats]


class DenseLayer:
    """A fully connected layer of the network in training, which is either rectified or linear."""

    def __init__(self, inputs: int, units: int, rectify: bool, rng: np.random.Generator) -> None:
        self.weights = _initial_weights(inputs, units, 2.0 if rectify else 0.5, rng)
        self._rectify = rectify

    def forward(self, inputs: Floats, continues: Floats) -> Floats:
        self._inputs = inputs
        self._outputs = _matmul(inputs, self.weights[:-1]) + self.weights[-1]
        if self._rectify:
            np.maximum(self._outputs, 0, out=self._outputs)
        return np.asarray(self._outputs)

    def backward(self, errors: Floats) -> tuple[Floats, Floats]:
        """The gradients of the inputs and weights, given that of the last `forward`'s outputs."""
        if self._rectify:
            errors = errors * (self._outputs > 0)
        return _matmul(errors, self.weights[:-1].T), _weight_gradient(errors, self._inputs)


class GatedLayer:
    """A recurrent layer of the network in training, whose gates decide how much each unit changes.

    Its state is carried from one batch into the next, but the gradient is not carried back.
    """

    def __init__(self, inputs: int, units: int, rng: np.random.Generator) -> None:
        self.weights, self._below = _initial_weights(inputs + units, 2 * units, 1.0, rng), inputs
        self.weights[-1, :units] = -0.5 * rng.uniform(-1, np.log(MAX_MEMORY_STEPS), units)
        self._memory: Floats = np.zeros(units, np.float32)

    def forward(self, inputs: Floats, continues: Floats) -> Floats:
        own, count = self.weights[self._below : -1], self.weights.shape[1] // 2
        sums = _matmul(inputs, self.weights[: self._below]) + self.weights[-1]
        before, after = np.empty((2, *inputs.shape[:2], count), np.float32)
        for step, now in enumerate(sums):
            np.multiply(self._memory, continues[step], out=before[step])
            now += before[step] @ own
            np.tanh(now, out=now)
            change = (now[:, count:] - before[step]) * (0.5 + 0.5 * now[:, :count])
            self._memory = np.add(before[step], change, out=after[step])
        self._inputs, self._continues = inputs, continues
        self._before, self._activations = before, sums
        return np.asarray(after)

    def backward(self, errors: Floats) -> tuple[Floats, Floats]:
        own, count = np.ascontiguousarray(self.weights[self._below : -1].T), errors.shape[2]
        sums, carried = np.empty_like(self._activations), np.zeros_like(errors[0])
        for step in reversed(range(len(errors))):
            activations, error = self._activations[step], errors[step] + carried
            passed = error * (0.5 + 0.5 * activations[:, :count])
            sums[step, :, :count] = 0.5 * error * (activations[:, count:] - self._before[step])
            sums[step, :, count:] = passed
            sums[step] *= 1 - activations * activations
            carried = (error - passed + sums[step] @ own) * self._continues[step]
        below = _matmul(sums, self.weights[: self._below].T)
        return below, _weight_gradient(sums, self._inputs, self._before)


Layer = DenseLayer | GatedLayer


def stack_of(sizes: Sequence[int], rng: np.random.Generator) -> list[Layer]:
    """A new network. `sizes` are the widths of its input, three hidden layers and output."""
    inputs, first, second, third, outputs = sizes
    return [
        DenseLayer(inputs, first, True, rng),
        GatedLayer(first, second, rng),
        GatedLayer(second, third, rng),
        DenseLayer(third, outputs, False, rng),
    ]


def gradients(stack: Sequence[Layer], batch: Batch) -> list[Floats]:
    """The gradient of the batch's loss with respect to each layer's weights."""
    values = batch.inputs
    for layer in stack:
        values = layer.forward(values, batch.continues)
    errors, found = batch.gradient(values), []
    for layer in reversed(stack):
        errors, gradient = layer.backward(errors)
        found.append(gradient)
    return found[::-1]


class SoapOptimiser:
    """Turns the gradients of one weight matrix into update steps, by the SOAP algorithm.

    SOAP is Adam along the principal axes of the gradients, and needs far fewer rounds than Adam.
    Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam", 2024.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._mean, self._square = np.zeros((2, *shape), np.float32)
        self._covariances = [np.zeros((size, size), np.float32) for size in shape]
        self._axes = [np.eye(size, dtype=np.float32) for size in shape]
        self._count = 0

    def direction(self, gradient: Floats) -> Floats:
        for covariance, own in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - SCALE_MOMENTUM) * (own @ own.T - covariance)
        if self._count % AXES_ROUNDS == 0:
            self._axes = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        self._count += 1
        rows, columns = self._axes
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._square += (1 - SCALE_MOMENTUM) * ((rows.T @ gradient @ columns) ** 2 - self._square)
        scale = np.sqrt(self._square / (1 - SCALE_MOMENTUM**self._count)) + 1e-7
        step: Floats = rows @ np.clip(rows.T @ self._mean @ columns / scale, -1, 1) @ columns.T
        return step


def fit_stack(
    stack: Sequence[Layer], batches: Iterator[Batch], rounds: int, progress: Progress
) -> dict[str, Floats]:
    """Train on one batch a round, and return the layers' weights as a model's arrays."""
    optimisers = [SoapOptimiser(layer.weights.shape) for layer in stack]
    for done in range(1, rounds + 1):
        found = gradients(stack, next(batches))
        size = math.sqrt(sum(float(np.vdot(gradient, gradient)) for gradient in found))
        rate = LEARNING_RATE * min(done / WARM_UP_ROUNDS, 1 - done / rounds)
        for layer, gradient, optimiser in zip(stack, found, optimisers, strict=True):
            layer.weights[:-1] *= 1 - rate * WEIGHT_DECAY
            layer.weights -= rate * optimiser.direction(gradient / max(size / MAX_GRADIENT_NORM, 1))
        progress(done / rounds)
    return {f"stack_{number}": layer.weights for number, layer in enumerate(stack)}


def _initial_weights(inputs: int, units: int, gain: float, rng: np.random.Generator) -> Floats:
    weights = rng.normal(0, gain / np.sqrt(inputs), (inputs + 1, units)).astype(np.float32)
    weights[-1] = 0
    return weights


def _matmul(values: Floats, matrix: Floats) -> Floats:
    """Multiply all time steps by a matrix in one product, which is much faster than one a step."""
    product: Floats = values.reshape(-1, values.shape[2]) @ matrix
    return product.reshape(*values.shape[:2], -1)


def _weight_gradient(errors: Floats, *inputs: Floats) -> Floats:
    flat = errors.reshape(-1, errors.shape[2])
    rows = [own.reshape(len(flat), -1).T @ flat for own in inputs]
    return np.vstack([*rows, np.ones(len(flat), np.float32) @ flat])


def batches(
    sequences: Iterator[Series], loss_gradient: Callable[..., Floats], rng: np.random.Generator
) -> Iterator[Batch]:
    """Endless batches. The signals are shuffled, joined and cut into BATCH_SIZE sequences."""
    while True:
        pool: list[tuple[Floats, Floats, Targets]] = []
        steps = 0
        while steps < POOL_STEPS:
            inputs, targets = next(sequences)
            continues = np.ones((len(inputs), 1), np.float32)
            continues[0] = 0
            pool.append((inputs, continues, targets))
            steps += len(inputs)
        for _ in range(REUSE):
            order = rng.permutation(len(pool))
            inputs, continues, targets = (_batched([pool[at][n] for at in order]) for n in range(3))
            continues[0, 0] = 0
            for batch in range(len(inputs)):
                gradient = partial(loss_gradient, targets=targets[batch])
                yield Batch(inputs[batch], continues[batch], gradient)


def _batched(pieces: list[NDArray[Any]]) -> NDArray[Any]:
    """Join the pieces, and arrange them by batch, time step and sequence within the batch."""
    rows = np.concatenate(pieces)[:POOL_STEPS]
    by_sequence = rows.reshape(BATCH_SIZE, -1, BATCH_STEPS, *rows.shape[1:])
    return np.ascontiguousarray(np.moveaxis(by_sequence, 0, 2))
