"""How level the force lay before a strike. A swing is level, and sway is not."""

import numpy as np

from streamgait.detectors.force import RATE_HZ, span
from streamgait.kernels.block_means import mean_between
from streamgait.kernels.jit import Record, kernel

BLOCK, FINE = round(0.03 * RATE_HZ), round(0.01 * RATE_HZ)  # samples
SWING_BLOCKS, LONG_SWING_BLOCKS = 5, 9
"""Any swing ends in the first many blocks at its floor, and a very slow walker's in the second."""
FLOOR, LEVEL = 0.05, 0.03
"""As shares of the range: how near the lowest load a floor lies, and how much it may wander."""
LONGEST_ONSET = round(0.31 * RATE_HZ)  # samples: from the floor to half the load


@kernel
def slow_onset(force: Record) -> int:
    """How long ago the force left a floor on which it had lain for long, or else 0.

    In very slow walking the load builds up for longer than the network can see. No sway does
    this: one slow enough to linger so long rises too slowly.
    """
    floor = force.range.low + FLOOR * span(force)
    for lag in range(FINE, LONGEST_ONSET, FINE):
        if mean_between(force.past, lag, lag + FINE) < floor:
            return lag + FINE if unevenness(force, lag, LONG_SWING_BLOCKS) < LEVEL else 0
    return 0


@kernel
def unevenness(force: Record, age: int, blocks: int) -> float:
    """The spread of some blocks' means, as a share of the range. They end a block before `age`."""
    lowest, highest = np.inf, -np.inf
    for block in range(1, blocks + 1):
        mean = mean_between(force.past, age + BLOCK * block, age + BLOCK * (block + 1))
        lowest, highest = min(lowest, mean), max(highest, mean)
    return (highest - lowest) / span(force)
