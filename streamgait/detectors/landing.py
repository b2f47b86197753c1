"""A foot that lands on a sensor which has rested at exactly zero, as a force plate's export does.

The network knows a strike by the stance before it, and here there was none. So this one rule
goes by the reading's size, which is right for newtons and rarely met by anything else.
"""

from streamgait.detectors.force import RATE_HZ
from streamgait.kernels.jit import Record, kernel, record

ZERO = 1e-6  # no noise is as small
CONTACT_N = 20.0  # the usual threshold of gait labs
LANDED_N = 150.0  # more than a foot that is only put down, and less than a small child weighs
SHORTEST_REST = round(0.12 * RATE_HZ)  # less may be a dropout
LONGEST_RISE = round(0.2 * RATE_HZ)  # a slower one is a shift of weight
RISE_SHARE, RISES = 0.02, 4  # the load grows by this over so many samples; a switch jumps once

LANDING = record(
    rest="i8",  # how long the last rest was
    rest_end="i8",
    onset="f8",
    rises="i8",
    sample="f8",
    arrival_s="f8",
    was_loaded="?",
)


@kernel
def has_landed(landing: Record, sample: float, arrival_s: float, index: int, pause: int) -> bool:
    """True once for a first contact, and for one after a rest of `pause` samples or more."""
    before, landing.sample = landing.sample, sample
    if abs(sample) < ZERO:
        landing.rest = landing.rest + 1 if index == landing.rest_end + 1 else 1
        landing.rest_end, landing.rises = index, 0
        return False
    rested = landing.rest >= (pause if landing.was_loaded else SHORTEST_REST)
    if not rested or index - landing.rest_end > LONGEST_RISE:
        landing.was_loaded |= sample > LANDED_N
        return False
    if before < CONTACT_N <= sample:
        landing.onset = index - (sample - CONTACT_N) / (sample - before)
    landing.rises += arrival_s != landing.arrival_s and sample - before > RISE_SHARE * sample
    landing.arrival_s = arrival_s
    if sample < LANDED_N or landing.rises < RISES:
        return False
    landing.rest, landing.was_loaded = 0, True
    return True
