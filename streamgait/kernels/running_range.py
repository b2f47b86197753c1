"""Running normalisation: the floor and ceiling of the last three seconds.

The window is kept as the extremes of 24 short stretches. The second most extreme of them counts,
so that a single spike cannot flatten the steps that follow it.
"""

import numpy as np

from streamgait.kernels.jit import Record, kernel, record
from streamgait.samples import Floats

WINDOW_S = 3.0
STRETCHES = 24

_ENVELOPE = record(peaks=("f8", STRETCHES), first="f8", second="f8", current="f8")
RUNNING_RANGE = record(upper=_ENVELOPE, lower=_ENVELOPE, count="i8", slot="i8", low="f8", high="f8")


@kernel
def track_range(state: Record, value: float, stretch_samples: int) -> None:
    """Take one sample and update `state.low` and `state.high`. A zeroed state starts at 0."""
    state.high = _track(state.upper, value)
    state.low = -_track(state.lower, -value)
    state.count += 1
    if state.count == stretch_samples:
        _close_stretch(state.upper, state.slot)
        _close_stretch(state.lower, state.slot)
        state.count, state.slot = 0, (state.slot + 1) % STRETCHES


@kernel
def _track(envelope: Record, value: float) -> float:
    envelope.current = max(envelope.current, value)
    ceiling: float = max(envelope.second, min(envelope.first, envelope.current))
    return ceiling


@kernel
def _close_stretch(envelope: Record, slot: int) -> None:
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
