"""Checks that the first times which a program gives can be seconds, at a rate that shows steps."""

import numpy as np

from streamgait.conversion import NARROW_TIMES
from streamgait.errors import DataError
from streamgait.samples import Floats

LONGEST_STEP_S = 0.25
"""From this step on, every sample is a gap. It is also the step of milliseconds at 4 kHz."""
FEWEST_STEPS = 16
"""A few long steps may be holes at a link's start."""
MOST_ROWS_A_STEP = 512
"""The samples of one packet may share a time, but not those of half a second at 1 kHz."""
MOST_ROWS = 4096
"""How much of one block is looked at."""


class Pace:
    """Counts the steps between times, until there are enough to tell."""

    def __init__(self) -> None:
        self._rows = self._steps = self._long_steps = 0

    def is_proven(self, times_s: Floats, previous_s: float) -> bool:
        """Whether no later times need be shown. Times that are refused are not counted."""
        steps_s = np.diff(times_s[:MOST_ROWS], prepend=previous_s)
        rows = self._rows + len(steps_s)
        steps_s = steps_s[(steps_s > 0) & np.isfinite(steps_s)]
        long_s = steps_s[steps_s >= LONGEST_STEP_S]
        steps, long_steps = self._steps + len(steps_s), self._long_steps + len(long_s)
        if rows >= MOST_ROWS_A_STEP * (steps + 1):
            raise DataError(
                f"the times stand still at {times_s[0]:.15g} s; give each sample its own, or give "
                f"rate_hz in their place; if they were float32, {NARROW_TIMES}"
            )
        if steps >= FEWEST_STEPS and 2 * long_steps > steps and len(long_s):
            raise DataError(
                f"samples lie {np.median(long_s):g} s apart, too far to see steps; give times_s in "
                "seconds (divide ms by 1000) or rate_hz in hertz, and 50 samples a second or more"
            )
        self._rows, self._steps, self._long_steps = rows, steps, long_steps
        return steps >= FEWEST_STEPS
