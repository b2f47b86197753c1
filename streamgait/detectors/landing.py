"""A foot that lands on a sensor at rest. The network knows a strike by the stance before it, and
here there was none.

A stream that begins in a swing has its strike when the load outgrows all its noise at once. A force
plate's export rests at exactly zero and has no noise to compare with. There the reading's size
decides, which is right for newtons and rarely met by anything else.
"""

from streamgait.detectors.floor import level_at
from streamgait.detectors.force import RATE_HZ
from streamgait.detectors.switch import ROUNDING
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.morphology import eroded

ZERO = 1e-6  # no noise is as small
CONTACT_N = 20.0  # the usual threshold of gait labs
LANDED_N = 150.0  # more than a foot that is only put down, and less than a small child weighs
SHORTEST_REST = round(0.12 * RATE_HZ)  # less may be a dropout
LONGEST_SWING = round(0.7 * RATE_HZ)  # a longer quiet may be standing, and the rise a push off
PAUSE = round(1.2 * RATE_HZ)  # a shorter rest after a load is a swing, which the network sees
LONGEST_RISE = round(0.2 * RATE_HZ)  # a slower one is a shift of weight
RISE_SHARE, RISES = 0.02, 4  # the load grows by this over so many samples; a switch jumps once
NOISE_FACTOR, QUICK_RISE = 20.0, round(0.1 * RATE_HZ)
"""A landing outgrows the noise by this factor within so many samples. No sway starts so fast."""
LASTING = round(0.06 * RATE_HZ)  # and stays so for longer than a garbled sample or two

LANDING = record(
    noise="f8",  # the farthest that the force had strayed from its first value, a moment ago
    noisy="i8",  # for how many samples it has had any noise
    loaded="i8",  # and for how many it has outgrown that
    rest="i8",  # how long the last rest was
    rest_end="i8",
    onset="f8",
    rises="i8",
    sample="f8",
    arrival_s="f8",
    was_loaded="?",
)


@kernel
def has_outgrown_noise(landing: Record, force: Record) -> bool:
    """True once, when a force that has been quiet from its start is loaded, and stays so."""
    landing.noise = max(landing.noise, abs(level_at(force, QUICK_RISE + LASTING)))
    landing.noisy += landing.noise > ROUNDING * abs(force.offset)
    landing.loaded = eroded(landing.loaded, force.value > NOISE_FACTOR * landing.noise)
    return bool(SHORTEST_REST < landing.noisy < LONGEST_SWING and landing.loaded == LASTING)


@kernel
def has_left_zero(landing: Record, sample: float, arrival_s: float, index: int) -> bool:
    """True once for a first contact, and for one after a pause."""
    before, landing.sample = landing.sample, sample
    if abs(sample) < ZERO:
        landing.rest = landing.rest + 1 if index == landing.rest_end + 1 else 1
        landing.rest_end, landing.rises = index, 0
        return False
    rested = landing.rest >= (PAUSE if landing.was_loaded else SHORTEST_REST)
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
