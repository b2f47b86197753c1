"""The view of one foot's force that both insole detectors take: free of gain and offset."""

from streamgait.kernels.filters import (
    RUNNING_RANGE,
    RUNNING_SUMS,
    SEGMENT_S,
    add_sample,
    run_length,
    track_range,
)
from streamgait.kernels.jit import Record, kernel, record

RATE_HZ = 300.0
_SEGMENT_SAMPLES = round(SEGMENT_S * RATE_HZ)
PLATEAU = round(0.025 * RATE_HZ)
"""In samples. A converter's level lasts so long, and two equal readings at a peak do not."""
MIN_LEVELS, MAX_LEVELS, MOSTLY_FLAT = 1.5, 8.5, 0.5
"""A signal that is flat for this share of the time, on so many steps of its converter, only creeps.
With a single step it is a switch."""
MAX_RANGE_RATIO = 1.42
"""The most by which one walk's range differs from the last one's, as a factor."""
MAX_CROSSINGS = 25.0
"""Of the range, in a second. Steps cross it twice a stride."""

FORCE = record(
    range=RUNNING_RANGE,
    past=RUNNING_SUMS,
    offset="f8",
    value="f8",
    path_length="f8",  # the length of the last second's path
    flatness="f8",  # the share of that second in which nothing changed
    flat_run="i8",
    has_plateau="?",
    plateau="f8",
    adc_step="f8",  # the smallest step between two plateaus
)


@kernel
def observe(force: Record, sample: float) -> None:
    """Take one sample. The first is subtracted from all, which keeps the running sums small."""
    if force.past.count == 0:
        force.offset = sample
    value = sample - force.offset
    # A garbled sample counts as one crossing of the range, however far off it is.
    change = min(abs(value - force.value), span(force))
    force.path_length += change - force.path_length * (1 / RATE_HZ)
    flat = value == force.value
    force.flatness += (flat - force.flatness) * (1 / RATE_HZ)
    force.flat_run = run_length(force.flat_run, flat)
    if force.flat_run == PLATEAU:
        step = abs(value - force.plateau)
        if force.has_plateau and step:
            force.adc_step = min(force.adc_step or step, step)
        force.plateau, force.has_plateau = value, True
    force.value = value
    track_range(force.range, value, _SEGMENT_SAMPLES)
    add_sample(force.past, value)


@kernel
def span(force: Record) -> float:
    """The running range, or a tiny number for a flat line.

    It is a shade too wide, so that a converter's whole counts never fall exactly on a threshold,
    where the last bit of a float would decide.
    """
    extent: float = force.range.high - force.range.low
    return max(extent * 1.000123, 1e-30)


@kernel
def matches_last_walk(force: Record, walking_span: float) -> bool:
    """Whether the range is as wide as in the last walk. After a mere pause, the gain is known."""
    return span(force) / MAX_RANGE_RATIO < walking_span < MAX_RANGE_RATIO * span(force)


@kernel
def is_noise(force: Record) -> bool:
    """Whether the signal wanders too far to be steps, or only creeps."""
    seconds = min(force.past.count / RATE_HZ, 1.0)
    few_levels = MIN_LEVELS * force.adc_step < span(force) < MAX_LEVELS * force.adc_step
    is_coarse = few_levels and force.flatness > MOSTLY_FLAT * seconds
    return bool(is_coarse or force.path_length > MAX_CROSSINGS * seconds * span(force))
