"""How the marker detectors and the first IMU detector turn opinions into events."""

from streamgait.detectors.base import STRIKE, TOE_OFF
from streamgait.detectors.onset import (
    STANCE,
    SWING,
    TRUSTED,
    hedge,
    locate,
    strike,
    think,
    toe_off,
)
from streamgait.kernels.block_means import block_edges
from streamgait.kernels.jit import Record, kernel
from streamgait.kernels.morphology import eroded
from streamgait.kernels.network import Layers

RATE_HZ = 100.0
EDGES = block_edges((10, 1), (6, 3), (4, 8), (2, 25))  # 1.1 s, finest at its new end
BLOCKS = len(EDGES) - 1
AGES = 20
RADIUS = 4

# Times, in samples.
SHORTEST_PHASE = 15
SHORTEST_STRIDE = 50
LONGEST_SWING = 130
LONGEST_PHASE = 250
MAX_DELAY_S = (LONGEST_SWING + AGES) / RATE_HZ

REST = 4  # after a look that saw nothing, for which an event is still young at the next

# The network's probabilities.
EXPECTED, UNANNOUNCED = 0.5, 0.8  # of an event that is due, and of a strike without a toe off
SURE = 0.85  # a less likely event waits twice as long
SURELY_NOTHING = 0.9
VOTES = 2  # samples in a row

DOUBTFUL_BAR = 0.97
"""Where a first strike needs more confidence than this, a toe off before it does not help."""

MOTION_FIELDS = {"next_look": "i8", "strike_from": "f8", "toe_off_from": "f8"}


@kernel
def decide(
    state: Record, index: int, layers: Layers, look_ahead: float, first_bar: float, slack: float
) -> None:
    """Consult the network, whose features are in place, and report what is now certain.

    An event waits for `look_ahead` samples of evidence. A walk's first strikes need the
    confidence `first_bar`, unless a toe off has announced them. A bar of 1 rules them out. With
    `slack`, events go on whole samples, a strike on the one likeliest to be that near the truth.
    """
    network, cycle = state.network, state.cycle
    think(network, layers)
    if index - cycle.since > LONGEST_PHASE:
        cycle.trust = 0
    if cycle.phase == SWING and index - cycle.since > LONGEST_SWING + AGES:
        cycle.held_confidence = 0.0
    if network.probabilities[0] > SURELY_NOTHING:
        cycle.strike_votes = cycle.toe_off_votes = 0
        state.next_look = index + REST
        return

    confidence, age = locate(network, STRIKE, AGES, RADIUS)
    at = index - age
    announced = cycle.phase == SWING and at - cycle.since < LONGEST_SWING
    bar = min(first_bar, UNANNOUNCED) if cycle.trust >= TRUSTED else first_bar
    if announced and bar <= DOUBTFUL_BAR:
        bar = EXPECTED
        if slack and age >= 2 * look_ahead:  # A gentle landing leaves only its instant in doubt.
            confidence = locate(network, STRIKE, AGES, AGES)[0]
    cycle.strike_votes = eroded(cycle.strike_votes, confidence > bar)
    if _is_ripe(cycle.strike_votes, confidence, age, look_ahead) and _is_due(
        cycle, STANCE, at, state.strike_from
    ):
        if slack:
            at = index - hedge(network, STRIKE, AGES, float(round(age)), slack)
        state.strike_from = at + SHORTEST_STRIDE
        strike(state, at, index, confidence)
        state.next_look = index + SHORTEST_PHASE
        return

    confidence, age = locate(network, TOE_OFF, AGES, RADIUS)
    at = index - age
    cycle.toe_off_votes = eroded(cycle.toe_off_votes, confidence > EXPECTED)
    if _is_ripe(cycle.toe_off_votes, confidence, age, look_ahead) and _is_due(
        cycle, SWING, at, state.toe_off_from
    ):
        at = float(round(at)) if slack else at
        state.toe_off_from = at + SHORTEST_STRIDE
        toe_off(state, at, index, confidence)
        state.next_look = index + SHORTEST_PHASE


@kernel
def _is_ripe(votes: int, confidence: float, age: float, look_ahead: float) -> bool:
    return votes >= VOTES and age >= (look_ahead if confidence > SURE else 2 * look_ahead)


@kernel
def _is_due(cycle: Record, phase: int, at: float, not_before: float) -> bool:
    """Events alternate, but one that was missed does not block the next."""
    if cycle.phase == phase:
        return at >= not_before
    return bool(cycle.since == 0 or at - cycle.since >= SHORTEST_PHASE)
