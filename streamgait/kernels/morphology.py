"""Streaming binary morphology: classifier votes in, clean pulses out."""

from streamgait.kernels.jit import Record, kernel, record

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


@kernel
def eroded(run: int, vote: bool) -> int:
    """The length of the run of votes that ends now: erosion by n keeps runs of n or more."""
    return run + 1 if vote else 0
