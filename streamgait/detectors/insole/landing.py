"""A foot that lands on a sensor at rest. The network knows a strike by the stance before it, and
here there was none.

A stream that begins in a swing has its strike when the load outgrows all its noise at once. A force
plate's export rests at exactly zero and has no noise to compare with. There the reading's size
decides, which is right for newtons and rarely met by anything else.

Where a rising force left the floor of its swing, and how long it had lain there.

This dates a strike that the network did not see. It also tells a step from sway: a foot in the air
leaves the force level, and a swaying one passes through its lowest load without a pause.
"""

from streamgait.detectors.insole.features import RATE_HZ, span
from streamgait.detectors.insole.switch import ROUNDING
from streamgait.kernels.filters import mean_between, run_length
from streamgait.kernels.jit import Record, kernel, record

SMOOTHING = round(0.02 * RATE_HZ)
"""In samples. A level is the mean over so long, which evens out noise."""
MAX_LOOK_BACK = round(1.05 * RATE_HZ)
"""In samples. It holds a slow rise and the swing before it, and is within a model's max_delay_s."""
FLOOR, ROUGH_FLOOR = 0.06, 0.12
"""As shares of the range above a swing's lowest: most swings stay within the first, and any does
within the second for a while."""

ZERO = 1e-6  # no noise is as small
CONTACT_N = 20.0  # the usual threshold of gait labs
LANDED_N = 150.0  # more than a foot that is only put down, and less than a small child weighs
MIN_REST = round(0.12 * RATE_HZ)  # less may be a dropout
MAX_SWING = round(0.7 * RATE_HZ)  # a longer quiet may be standing, and the rise a push off
PAUSE = round(1.2 * RATE_HZ)  # a shorter rest after a load is a swing, which the network sees
MAX_RISE = round(0.2 * RATE_HZ)  # a slower one is a shift of weight
RISE_SHARE, MIN_RISES = 0.02, 4  # the load grows by this over so many samples; a switch jumps once
NOISE_FACTOR, QUICK_RISE = 20.0, round(0.1 * RATE_HZ)
"""A landing outgrows the noise by this factor within so many samples. No sway starts so fast."""
MIN_LOADED = round(0.06 * RATE_HZ)  # and stays so for longer than a garbled sample or two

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
def onset_and_rest(force: Record, swing_age: int, share: float) -> tuple[int, int]:
    """How many samples ago the force last lay on a floor of this height, and for how many."""
    oldest = min(swing_age, MAX_LOOK_BACK, force.past.count - SMOOTHING)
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
    return onset + SMOOTHING // 2, start - onset


@kernel
def level_at(force: Record, age: float) -> float:
    """The force of so many samples ago, without its noise."""
    return mean_between(force.past, int(age), int(age) + SMOOTHING)


@kernel
def has_risen_above_noise(landing: Record, force: Record) -> bool:
    """True once, when a force that has been quiet from its start is loaded, and stays so."""
    landing.noise = max(landing.noise, abs(level_at(force, QUICK_RISE + MIN_LOADED)))
    landing.noisy += landing.noise > ROUNDING * abs(force.offset)
    landing.loaded = run_length(landing.loaded, force.value > NOISE_FACTOR * landing.noise)
    return bool(MIN_REST < landing.noisy < MAX_SWING and landing.loaded == MIN_LOADED)


@kernel
def has_left_zero(landing: Record, sample: float, arrival_s: float, index: int) -> bool:
    """True once for a first contact, and for one after a pause."""
    before, landing.sample = landing.sample, sample
    if abs(sample) < ZERO:
        landing.rest = landing.rest + 1 if index == landing.rest_end + 1 else 1
        landing.rest_end, landing.rises = index, 0
        return False
    rested = landing.rest >= (PAUSE if landing.was_loaded else MIN_REST)
    if not rested or index - landing.rest_end > MAX_RISE:
        landing.was_loaded |= sample > LANDED_N
        return False
    if before < CONTACT_N <= sample:
        landing.onset = index - (sample - CONTACT_N) / (sample - before)
    landing.rises += arrival_s != landing.arrival_s and sample - before > RISE_SHARE * sample
    landing.arrival_s = arrival_s
    if sample < LANDED_N or landing.rises < MIN_RISES:
        return False
    landing.rest, landing.was_loaded = 0, True
    return True
