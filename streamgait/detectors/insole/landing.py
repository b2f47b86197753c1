"""Finds the strikes that the insole's network cannot, from the force's rise out of a rest.

The network recognises a strike by the stance before it, and a first contact has none. Two rules
find such a contact:

- If a stream begins in a swing, the strike is where the load suddenly rises far above all the noise
  so far: `has_risen_above_noise`.
- A force plate's export rests at exactly zero, and has no noise to compare with. There the size of
  the reading decides, by thresholds in newtons that other units rarely meet: `has_left_zero`.

`onset_and_rest` finds where a rising force left the *floor* of its swing, and how long it had
rested there. This gives the time of a strike that the network missed. It also tells a step from
sway: the force under a foot in the air is flat, while sway passes through its lowest load without a
pause.
"""

from streamgait.detectors.insole.features import RATE_HZ, span
from streamgait.detectors.insole.switch import ROUNDING
from streamgait.kernels.filters import mean_between, run_length
from streamgait.kernels.jit import Record, kernel, record

SMOOTHING = round(0.02 * RATE_HZ)
"""The force's level is its mean over this many samples, which evens out noise."""
MAX_LOOK_BACK = round(1.05 * RATE_HZ)
"""How many samples back an onset is looked for. This holds a slow rise and the swing before it, and
is within a model's `max_delay_s`."""
FLOOR, ROUGH_FLOOR = 0.06, 0.12
"""The height of the floor above a swing's lowest force, as a share of the range. Most swings stay
within FLOOR, and every swing stays within ROUGH_FLOOR for a while."""

ZERO = 1e-6
"""A smaller reading counts as exactly zero. No sensor's noise is this small."""
CONTACT_N = 20.0
"""A plate's strike is timed where the force passes this, the usual threshold of gait labs."""
LANDED_N = 150.0
"""The force that confirms a plate's strike. It is more than that of a foot that is only put down,
and less than a small child's weight."""
MIN_REST = round(0.12 * RATE_HZ)
"""The shortest rest before a first contact, in samples. A shorter one may be a dropout."""
MAX_SWING = round(0.7 * RATE_HZ)
"""A stream that is quiet for longer may show standing, and the rise that follows a push-off."""
PAUSE = round(1.2 * RATE_HZ)
"""The rest that a plate needs after a load. A shorter one is a swing, which the network handles."""
MAX_RISE = round(0.2 * RATE_HZ)
"""The most samples that a plate's load may take to reach LANDED_N. A shift of weight is slower."""
RISE_SHARE, MIN_RISES = 0.02, 4
"""A plate's load must grow by RISE_SHARE in MIN_RISES input samples. A switch jumps only once."""
NOISE_FACTOR, QUICK_RISE = 20.0, round(0.1 * RATE_HZ)
"""A landing exceeds the noise by NOISE_FACTOR within QUICK_RISE samples. No sway starts so fast."""
MIN_LOADED = round(0.06 * RATE_HZ)
"""For how many samples the load must then stay, which is longer than a garbled sample or two."""

LANDING = record(
    noise="f8",  # the largest distance of the force from its first value, up to a moment ago
    noisy="i8",  # for how many samples there has been any noise
    loaded="i8",  # for how many samples the force has been far above the noise
    rest="i8",  # how many samples the last rest at zero lasted
    rest_end="i8",  # the index of its last sample
    onset="f8",  # the position of the strike
    rises="i8",  # how many input samples have risen by RISE_SHARE since the rest
    sample="f8",
    arrival_s="f8",
    was_loaded="?",
)


@kernel
def onset_and_rest(force: Record, swing_age: int, share: float) -> tuple[int, int]:
    """How many samples ago the force left its floor, and for how many it had rested there.

    The floor reaches `share` of the range above the lowest force of the last `swing_age` samples.
    """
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
    """The smoothed force of `age` samples ago."""
    return mean_between(force.past, int(age), int(age) + SMOOTHING)


@kernel
def has_risen_above_noise(landing: Record, force: Record) -> bool:
    """True at the one sample that confirms a lasting load on a sensor that was quiet so far."""
    landing.noise = max(landing.noise, abs(level_at(force, QUICK_RISE + MIN_LOADED)))
    landing.noisy += landing.noise > ROUNDING * abs(force.offset)
    landing.loaded = run_length(landing.loaded, force.value > NOISE_FACTOR * landing.noise)
    return bool(MIN_REST < landing.noisy < MAX_SWING and landing.loaded == MIN_LOADED)


@kernel
def has_left_zero(landing: Record, sample: float, arrival_s: float, index: int) -> bool:
    """True at the one sample that confirms a plate's first contact, or its first after a pause."""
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
