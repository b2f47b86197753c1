"""Where a rising force left the floor of its swing, and how long it had lain there.

This dates a strike that the network did not see. It also tells a step from sway: a foot in the air
leaves the force level, and a swaying one passes through its lowest load without a pause.
"""

from streamgait.detectors.force import RATE_HZ, span
from streamgait.kernels.block_means import mean_between
from streamgait.kernels.jit import Record, kernel

BRIEF = round(0.02 * RATE_HZ)
"""In samples. A level is the mean over so long, which evens out noise."""
LONGEST_LOOK = round(1.05 * RATE_HZ)
"""In samples. It holds a slow rise and the swing before it, and is within a model's max_delay_s."""
FLOOR, ROUGH_FLOOR = 0.06, 0.12
"""As shares of the range above a swing's lowest: most swings stay within the first, and any does
within the second for a while."""


@kernel
def onset_and_rest(force: Record, swing_age: int, share: float) -> tuple[int, int]:
    """How many samples ago the force last lay on a floor of this height, and for how many."""
    oldest = min(swing_age, LONGEST_LOOK, force.past.count - BRIEF)
    lowest = force.value
    for age in range(oldest):
        lowest = min(lowest, level_at(force, age))
    floor = lowest + share * max(span(force), force.value - lowest)
    onset = 0
    while level_at(force, onset) > floor and onset < oldest:
        onset += 1
    start = onset
    while level_at(force, start) <= floor and start < oldest:
        start += 1
    return onset + BRIEF // 2, start - onset


@kernel
def level_at(force: Record, age: float) -> float:
    """The force of so many samples ago, without its noise."""
    return mean_between(force.past, int(age), int(age) + BRIEF)
