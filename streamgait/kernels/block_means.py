"""Means over blocks of the recent past, from a ring of running sums."""

import numpy as np

from streamgait.kernels.jit import Record, kernel, record
from streamgait.samples import Floats, Integers

DEPTH = 1024
RUNNING_SUMS = record(sums=("f8", DEPTH), count="i8")


def block_edges(*levels: tuple[int, int]) -> Integers:
    """Block boundaries as lags, newest first, from pairs of (blocks, samples a block)."""
    return np.cumsum([0] + [width for blocks, width in levels for _ in range(blocks)])


@kernel
def add_sample(state: Record, value: float) -> None:
    """Take one sample. A zeroed state has seen nothing but zeros."""
    total = state.sums[state.count & (DEPTH - 1)] + value
    state.count += 1
    state.sums[state.count & (DEPTH - 1)] = total


@kernel
def mean_between(state: Record, newest: int, oldest: int) -> float:
    """The mean of the samples at lags `newest` up to, but without, `oldest`."""
    total: float = (
        state.sums[(state.count - newest) & (DEPTH - 1)]
        - state.sums[(state.count - oldest) & (DEPTH - 1)]
    )
    return total / (oldest - newest)


@kernel
def block_means(state: Record, edges: Integers, low: float, span: float, means: Floats) -> None:
    """Write each block's mean as a share of `span` above `low`."""
    scale = 1.0 / span
    for block in range(len(edges) - 1):
        means[block] = (mean_between(state, edges[block], edges[block + 1]) - low) * scale


def running_vector_sums(channels: int) -> np.dtype[np.void]:
    """The state for several signals at once, over at most 127 samples."""
    return record(sums=("f8", (128, channels)), count="i8")


@kernel
def add_vector(state: Record, values: Floats) -> None:
    before, after = state.sums[state.count & 127], state.sums[(state.count + 1) & 127]
    for channel in range(len(after)):
        after[channel] = before[channel] + values[channel]
    state.count += 1


@kernel
def vector_block_means(state: Record, edges: Integers, means: Floats) -> None:
    """Write the mean of every signal in the newest block, then in the next, and so on."""
    channels = state.sums.shape[1]
    for block in range(len(edges) - 1):
        newer = state.sums[(state.count - edges[block]) & 127]
        older = state.sums[(state.count - edges[block + 1]) & 127]
        scale = 1.0 / (edges[block + 1] - edges[block])
        own = means[block * channels : (block + 1) * channels]
        for channel in range(channels):
            own[channel] = (newer[channel] - older[channel]) * scale
