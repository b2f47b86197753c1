"""Deals signals of any length into the batches of a recurrent network."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait.samples import Floats
from streamgait.training.recurrent import Batch

LANES, STEPS = 32, 64
"""A batch. The gradient reaches back over its steps, which last a stride."""
POOL_STEPS, REUSE = 2**18, 2
"""Varying the signals costs as much as learning them, so each variation serves more than once."""

Targets = NDArray[np.void]
Example = tuple[Floats, Targets]
"""A signal's inputs and targets, a row for each step."""


def batches(
    examples: Iterator[Example],
    loss_gradient: Callable[..., Floats],
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Each lane runs through examples, one after the other."""
    while True:
        pool: list[tuple[Floats, Floats, Targets]] = []
        steps = 0
        while steps < POOL_STEPS:
            inputs, targets = next(examples)
            goes_on = np.ones((len(inputs), 1), np.float32)
            goes_on[0] = 0
            pool.append((inputs, goes_on, targets))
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
