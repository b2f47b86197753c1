"""Where an IMU is worn: the network's opinion, averaged over the time spent walking."""

from streamgait.detectors.base import PLACEMENT, report
from streamgait.detectors.opinion import (
    DATING,
    IDLE,
    LEG,
    ON_FOOT,
    ON_TRUNK,
    ON_WRIST,
    PLACE_AT,
    STEP,
    TRUNK,
    WHEREABOUTS,
)
from streamgait.kernels.attitude import RATE_HZ
from streamgait.kernels.jit import Record, kernel, record
from streamgait.samples import Floats

STEPPING, STEPPING_S = 0.8, 1.5
"""An opinion counts for so long after a strike of this probability. Standing, with its sway and
noise, can look a little like a slow walker's trunk."""
SETTLED_S = 2.0
"""Of walking, before the place is told: about two strides."""
OPEN_MEMORY_S = 0.67
"""Until then. A later opinion has seen more, and so counts for more."""
SETTLED_MEMORY_S = 10.0
"""From then on. A few odd strides do not move the sensor, and a real move is soon followed."""
SURE = 0.7

PLACE = record(
    stated="i8",  # one of WHEREABOUTS, or IDLE if it is to be found
    told="i8",
    stepping_s="f8",  # for how much longer opinions count
    walked_s="f8",
    belief=("f8", len(WHEREABOUTS)),
)


@kernel
def follow(place: Record, opinion: Floats, findings: Record, index: int) -> int:
    """Take one opinion as probabilities, report a new verdict, and return the place to go by."""
    chances = opinion[PLACE_AT : PLACE_AT + len(WHEREABOUTS)]
    best, walking = _likeliest(chances), 1 - chances[IDLE]
    strike = 1 - opinion[2 * (TRUNK if best == ON_TRUNK else LEG) * DATING]
    steps = strike > STEPPING or best == ON_WRIST  # A wrist has no strikes to go by.
    place.stepping_s = STEPPING_S if steps else place.stepping_s - STEP / RATE_HZ
    if place.stepping_s > 0:
        # A sensor that seems to be on a wrist may be in the hand that is putting it on.
        is_settled = place.told not in (IDLE, ON_WRIST)
        weight_s = walking**3 * STEP / RATE_HZ
        place.walked_s = min(place.walked_s + weight_s, SETTLED_MEMORY_S)
        memory_s = place.walked_s if is_settled else min(place.walked_s / 3, OPEN_MEMORY_S)
        share = min(weight_s / max(memory_s, 1e-12), 1.0)
        for where in range(ON_FOOT, len(WHEREABOUTS)):
            place.belief[where] += share * (
                chances[where] / max(walking, 1e-6) - place.belief[where]
            )
        best = _likeliest(place.belief[:])
        if best != place.told and place.walked_s >= SETTLED_S and place.belief[best] > SURE:
            place.told, place.walked_s = best, SETTLED_S
            report(findings, PLACEMENT, index, index, place.belief[best], best)
    return int(place.stated or place.told or best)


@kernel
def _likeliest(chances: Floats) -> int:
    best = ON_FOOT
    for where in range(ON_FOOT, len(WHEREABOUTS)):
        best = where if chances[where] > chances[best] else best
    return best
