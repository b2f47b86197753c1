"""Running statistics of one foot's force, which the insole and pant2014 detectors share.

The force is measured against its range over the last three seconds, so the sensor's gain, offset
and drift do not matter. This also scales noise up to the full range, which `is_noise` looks for.
"""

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
"""A reading that is constant for this many samples is a plateau. One level of an analog-to-digital
converter (ADC) lasts that long, and two equal readings at a peak do not."""
MIN_LEVELS, MAX_LEVELS, MOSTLY_FLAT = 1.5, 8.5, 0.5
"""A signal is only an ADC's drift if its range spans between MIN_LEVELS and MAX_LEVELS steps of the
ADC, and it is flat for the share MOSTLY_FLAT of the time. A range of one step is a switch."""
MAX_RANGE_RATIO = 1.42
"""The largest factor by which a walk's range may differ from the last walk's and still match it."""
MAX_CROSSINGS = 25.0
"""A signal that crosses its range more often per second is noise. A stride crosses it twice."""

FORCE = record(
    range=RUNNING_RANGE,
    past=RUNNING_SUMS,
    offset="f8",  # the first sample
    value="f8",  # the newest sample, less the offset
    path_length="f8",  # the summed absolute changes of about the last second
    flatness="f8",  # the share of that second in which nothing changed
    flat_run="i8",
    has_plateau="?",
    plateau="f8",  # the value of the last plateau
    adc_step="f8",  # the smallest step between two plateaus
)


@kernel
def observe(force: Record, sample: float) -> None:
    """Process one sample. The first is subtracted from all, which keeps the running sums small."""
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
    """The width of the running range, or a tiny number for a flat line.

    It is made slightly too wide, so that an ADC's whole counts never fall exactly on a threshold,
    where the last bit of a float would decide.
    """
    extent: float = force.range.high - force.range.low
    return max(extent * 1.000123, 1e-30)


@kernel
def matches_last_walk(force: Record, walking_span: float) -> bool:
    """Whether the range is about as wide as in the last walk, so that the gain counts as known."""
    return span(force) / MAX_RANGE_RATIO < walking_span < MAX_RANGE_RATIO * span(force)


@kernel
def is_noise(force: Record) -> bool:
    """Whether the signal fluctuates too much to be steps, or only drifts over a few ADC levels."""
    seconds = min(force.past.count / RATE_HZ, 1.0)
    few_levels = MIN_LEVELS * force.adc_step < span(force) < MAX_LEVELS * force.adc_step
    is_coarse = few_levels and force.flatness > MOSTLY_FLAT * seconds
    return bool(is_coarse or force.path_length > MAX_CROSSINGS * seconds * span(force))
