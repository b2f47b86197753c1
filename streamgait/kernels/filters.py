"""Streaming filters: a running range, block means, and binary morphology.

- The running range is the floor and ceiling of the last three seconds, by which a signal is
  normalised. The window is stored as the extremes of 24 short segments. The second most extreme of
  them counts, so that a single spike cannot flatten the steps that follow it.
- Block means summarise the recent past. They come from a ring of running sums, so a block of any
  length costs the same. A *lag* is a number of samples before the newest one.
- Morphology turns a classifier's noisy votes, one for each sample, into clean pulses.
"""

import numpy as np

from streamgait.kernels.jit import Record, kernel, record
from streamgait.samples import Floats, Integers

RANGE_WINDOW_S = 3.0
SEGMENTS = 24
SEGMENT_S = RANGE_WINDOW_S / SEGMENTS

_ENVELOPE = record(peaks=("f8", SEGMENTS), first="f8", second="f8", current="f8")
"""One end of the range: each segment's peak, the two largest of them, and the peak of the segment
in progress. The lower end is tracked as the upper end of the negated signal."""
RUNNING_RANGE = record(upper=_ENVELOPE, lower=_ENVELOPE, count="i8", slot="i8", low="f8", high="f8")


@kernel
def track_range(state: Record, value: float, segment_samples: int) -> None:
    """Update `state.low` and `state.high` with one sample. A zeroed state has seen only zeros."""
    state.high = _track_envelope(state.upper, value)
    state.low = -_track_envelope(state.lower, -value)
    state.count += 1
    if state.count == segment_samples:
        _close_segment(state.upper, state.slot)
        _close_segment(state.lower, state.slot)
        state.count, state.slot = 0, (state.slot + 1) % SEGMENTS


@kernel
def _track_envelope(envelope: Record, value: float) -> float:
    """Add a sample, and return the second largest peak, counting the segment in progress."""
    envelope.current = max(envelope.current, value)
    ceiling: float = max(envelope.second, min(envelope.first, envelope.current))
    return ceiling


@kernel
def _close_segment(envelope: Record, slot: int) -> None:
    envelope.peaks[slot] = envelope.current
    envelope.current = -np.inf
    envelope.first, envelope.second = _two_largest(envelope.peaks)


@kernel
def _two_largest(values: Floats) -> tuple[float, float]:
    first = second = -np.inf
    for value in values:
        second = max(second, min(first, value))
        first = max(first, value)
    return first, second


SUMS_LENGTH = 1024
"""How many running sums are kept. It is a power of two, and every lag must be smaller."""
RUNNING_SUMS = record(sums=("f8", SUMS_LENGTH), count="i8")


def block_edges(*levels: tuple[int, int]) -> Integers:
    """The lags that bound the blocks, newest first, from pairs of (blocks, samples in each)."""
    return np.cumsum([0] + [width for blocks, width in levels for _ in range(blocks)])


@kernel
def add_sample(state: Record, value: float) -> None:
    """Add one sample to the running sums. A zeroed state has seen only zeros."""
    total = state.sums[state.count & (SUMS_LENGTH - 1)] + value
    state.count += 1
    state.sums[state.count & (SUMS_LENGTH - 1)] = total


@kernel
def mean_between(state: Record, newest: int, oldest: int) -> float:
    """The mean of the samples from lag `newest` up to, but not including, lag `oldest`."""
    newer: float = state.sums[(state.count - newest) & (SUMS_LENGTH - 1)]
    older: float = state.sums[(state.count - oldest) & (SUMS_LENGTH - 1)]
    return (newer - older) / (oldest - newest)


@kernel
def block_means(state: Record, edges: Integers, low: float, span: float, means: Floats) -> None:
    """Write each block's mean as a share of `span` above `low`."""
    scale = 1.0 / span
    for block in range(len(edges) - 1):
        means[block] = (mean_between(state, edges[block], edges[block + 1]) - low) * scale


def running_vector_sums(channels: int) -> np.dtype[np.void]:
    """The dtype of running sums for several signals at once, with lags of at most 127."""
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


@kernel
def run_length(run: int, vote: bool) -> int:
    """Update a count of consecutive true votes. Requiring a count of n erodes the votes by n."""
    return run + 1 if vote else 0


PULSE = record(open="?", first="i8", last="i8", strength="f8")


@kernel
def pulse_centre(
    pulse: Record, index: int, score: float, dilation_samples: int, erosion_samples: int
) -> int:
    """Dilate the samples whose score is positive, and shrink each pulse to its centre.

    Returns the centre's index once no later sample can join the pulse, and otherwise -1. Of two
    middle samples the later survives. A pulse too wide for the erosions to shrink has no centre.
    `pulse.strength` is the pulse's highest score.
    """
    if score > 0:
        if not pulse.open:
            pulse.open, pulse.first, pulse.strength = True, index, 0.0
        pulse.last, pulse.strength = index, max(pulse.strength, score)
    elif pulse.open and index - pulse.last > 2 * dilation_samples:
        pulse.open = False
        if pulse.last - pulse.first + 2 * dilation_samples <= 2 * erosion_samples:
            centre: int = (pulse.first + pulse.last + 1) // 2
            return centre
    return -1
