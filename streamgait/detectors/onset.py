"""The network and decision logic that the insole, marker and imu-v1 detectors share.

A perceptron sees about the last second of the signal as block means, which are shortest at the
newest end. It has one class for "no event", one for each age that a heel strike may have, and as
many for a toe off. So a single pass says whether an event happened, when, and how probably.

A sample at which that probability passes a threshold is a *vote*. An event needs several votes in a
row, so that no single sample decides. It is then reported with the time of its onset. A clear event
is confirmed after a short look-ahead, and a doubtful one waits longer.

The *cycle* record tracks whether the foot is in stance or swing, and a *trust* that counts the
walk's confident strikes. Until the trust is high enough, a strike needs stronger evidence, which
keeps sway and noise from starting a walk.

`decide_events` and the constants just above it serve the marker and imu-v1 detectors. The insole
detector has rules of its own.
"""

from typing import ClassVar

import numpy as np

from streamgait.detectors.base import FINDINGS, STRIKE, TOE_OFF, Detector, checked_layers, report
from streamgait.kernels.filters import block_edges, run_length
from streamgait.kernels.jit import Record, Records, kernel, record, vector_kernel
from streamgait.kernels.perceptron import MAX_UNITS, Layers, forward, softmax
from streamgait.models import Model
from streamgait.samples import Floats, Integers

UNKNOWN, STANCE, SWING = range(3)
TRUSTED = 2
"""The trust from which a walk counts as established, so that strikes need less evidence."""
MISS_COST = 18.0
"""The cost of a timing error beyond the tolerance, as a multiple of the tolerance. It is high
because such an error counts as both a missed strike and a false one."""
TRUSTWORTHY = 0.4
"""A strike with at least this confidence raises the trust by one, and any other lowers it."""

NETWORK = record(
    scratch=("f4", (2, MAX_UNITS)), features=("f4", MAX_UNITS), probabilities=("f4", MAX_UNITS)
)
CYCLE = record(
    phase="i8",
    since="f8",  # the position at which the phase began
    trust="i8",  # 0 while nobody walks, and at most TRUSTED + 2
    held_confidence="f8",  # that of a toe off that is held back until a strike follows, or 0
    strike_votes="i8",
    toe_off_votes="i8",
)
ONSET_FIELDS = {"network": NETWORK, "cycle": CYCLE, "findings": FINDINGS}


class OnsetDetector(Detector):
    """The base of the detectors whose perceptron estimates how long ago an event happened."""

    gives_toe_off = True
    rate_hz: ClassVar[float]
    feature_count: ClassVar[int]
    ages: ClassVar[int]
    """The number of age classes, which is how many samples back the network can place an event."""
    trace_kernel: ClassVar["staticmethod[[Records, Floats, Integers, Floats], None]"]
    """Writes the features at given indices for training, by the same steps as `scan_kernel`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.layers = model.prepared("layers", self._layers)
        self.parameters = (self.layers,)

    @classmethod
    def _layers(cls, model: Model) -> Layers:
        model.expect(model.rate_hz == cls.rate_hz, f"its rate is not {cls.rate_hz:g} Hz")
        return checked_layers(model, cls.feature_count, 2 * cls.ages + 1)

    @classmethod
    def features(cls, signal: Floats, indices: Integers) -> Floats:
        """The network's inputs at these ascending indices of a signal on the model's grid."""
        matrix = np.zeros((len(indices), cls.feature_count), np.float32)
        cls.trace_kernel(np.zeros(1, cls.layout), signal, indices, matrix)
        return matrix


@kernel
def run_network(network: Record, layers: Layers) -> None:
    """Compute `network.probabilities` from `network.features`."""
    forward(network.features, layers, network.probabilities, network.scratch)
    softmax(network.probabilities[: layers[2].shape[1]])


@kernel
def locate_event(network: Record, kind: int, ages: int, radius: int) -> tuple[float, float]:
    """The confidence in an event of this kind, and its age.

    The confidence is the largest total probability within `radius` of any one age. The age is the
    median of the probability in that span.
    """
    chances = network.probabilities[1 + kind * ages : 1 + (kind + 1) * ages]
    mass, best, newest = 0.0, -1.0, 0
    for age in range(ages):
        mass += chances[age]
        if age > 2 * radius:
            mass -= chances[age - 2 * radius - 1]
        if mass > best:
            best, newest = mass, max(age - 2 * radius, 0)
    rest = best / 2
    for age in range(newest, ages):
        if chances[age] >= rest:
            return min(best, 1.0), max(age - 0.5 + rest / max(chances[age], 1e-30), 0.0)
        rest -= chances[age]
    return min(best, 1.0), ages - 1.0


@vector_kernel
def least_cost_age(network: Record, kind: int, ages: int, age: float, tolerance: float) -> float:
    """Shift an estimated age, by at most `tolerance`, to where the expected cost is least.

    A foot that touches down twice has two plausible onsets, and an age between them may be within
    the tolerance of both. An error costs its own size, or MISS_COST tolerances if it exceeds the
    tolerance.
    """
    chances = network.probabilities[1 + kind * ages : 1 + (kind + 1) * ages]
    best, least = age, 1e30
    for shift in range(-int(tolerance), int(tolerance) + 1):
        cost = 0.0
        for other in range(ages):
            error = abs(age + shift - other)
            cost += chances[other] * (error if error <= tolerance else MISS_COST * tolerance)
        if cost < least and age + shift >= 0:
            best, least = age + shift, cost
    return best


@kernel
def add_strike(state: Record, position: float, index: int, confidence: float) -> None:
    """Report a heel strike, after any toe off that was held back for it, and update the cycle."""
    cycle = state.cycle
    if cycle.held_confidence > 0 and cycle.since < position:
        report(state.findings, TOE_OFF, cycle.since, index, cycle.held_confidence)
    report(state.findings, STRIKE, position, index, confidence)
    enter_phase(cycle, STANCE, position)
    cycle.trust = min(max(cycle.trust + (1 if confidence >= TRUSTWORTHY else -1), 0), TRUSTED + 2)


@kernel
def add_toe_off(state: Record, position: float, index: int, confidence: float) -> None:
    """Report a toe off and enter the swing.

    A walk's first toe off may be a mere shift of weight, so it is held back until a strike follows.
    """
    enter_phase(state.cycle, SWING, position)
    if state.cycle.trust:
        report(state.findings, TOE_OFF, position, index, confidence)
    else:
        state.cycle.held_confidence = confidence


@kernel
def enter_phase(cycle: Record, phase: int, position: float) -> None:
    cycle.phase, cycle.since, cycle.held_confidence = phase, position, 0.0
    cycle.strike_votes = cycle.toe_off_votes = 0


RATE_HZ = 100.0
EDGES = block_edges((10, 1), (6, 3), (4, 8), (2, 25))  # 1.1 s, finest at its new end
BLOCKS = len(EDGES) - 1
AGES = 20
"""The number of age classes, one for each sample."""
RADIUS = 4
"""The probability within this many samples of an age counts towards the same event."""

# Times, in samples.
MIN_PHASE = 15
MIN_STRIDE = 50
MAX_SWING = 130
MAX_PHASE = 250
MAX_DELAY_S = (MAX_SWING + AGES) / RATE_HZ
"""The longest delay of any event: that of a first toe off, which waits for the next strike."""

IDLE_SKIP = 4
"""After the network has seen no event, it next runs this many samples later. An event that happens
in between is still recent by then."""

# Thresholds on the network's probabilities.
EXPECTED, UNEXPECTED = 0.5, 0.8
"""The confidence needed by an expected event, and by a strike with no toe off before it."""
SURE = 0.85
"""An event with less confidence waits twice as long."""
SURELY_NOTHING = 0.9
"""Above this probability of "no event", the votes are reset and samples are skipped."""
VOTES = 2
"""How many samples in a row must vote for an event."""

STRICT_THRESHOLD = 0.97
"""If a first strike's threshold is above this, a toe off before the strike does not lower it."""

MOTION_FIELDS = {"next_run": "i8", "strike_from": "f8", "toe_off_from": "f8"}
"""The state of `decide_events`: the index at which the network next runs, and the earliest
positions for another strike and another toe off."""


@kernel
def decide_events(
    state: Record, index: int, layers: Layers, wait: float, first_threshold: float, tolerance: float
) -> None:
    """Run the network on the features in `state`, and report an event if one is confirmed.

    An event waits for a look-ahead of `wait` samples. A walk's first strikes need the confidence
    `first_threshold`, unless they follow a toe off, and a threshold of 1 rules them out.

    If `tolerance` is not 0, events are put on whole samples. A strike is then put on the sample
    that is most likely to be within `tolerance` samples of the truth.
    """
    network, cycle = state.network, state.cycle
    run_network(network, layers)
    if index - cycle.since > MAX_PHASE:
        cycle.trust = 0
    if cycle.phase == SWING and index - cycle.since > MAX_SWING + AGES:
        cycle.held_confidence = 0.0
    if network.probabilities[0] > SURELY_NOTHING:
        cycle.strike_votes = cycle.toe_off_votes = 0
        state.next_run = index + IDLE_SKIP
        return

    confidence, age = locate_event(network, STRIKE, AGES, RADIUS)
    at = index - age
    is_expected = cycle.phase == SWING and at - cycle.since < MAX_SWING
    threshold = min(first_threshold, UNEXPECTED) if cycle.trust >= TRUSTED else first_threshold
    if is_expected and threshold <= STRICT_THRESHOLD:
        threshold = EXPECTED
        # A gentle landing leaves only its time in doubt, so the probability of all ages counts.
        if tolerance and age >= 2 * wait:
            confidence = locate_event(network, STRIKE, AGES, AGES)[0]
    cycle.strike_votes = run_length(cycle.strike_votes, confidence > threshold)
    is_confirmed = _is_confirmed(cycle.strike_votes, confidence, age, wait)
    if is_confirmed and _is_in_order(cycle, STANCE, at, state.strike_from):
        if tolerance:
            at = index - least_cost_age(network, STRIKE, AGES, float(round(age)), tolerance)
        state.strike_from = at + MIN_STRIDE
        add_strike(state, at, index, confidence)
        state.next_run = index + MIN_PHASE
        return

    confidence, age = locate_event(network, TOE_OFF, AGES, RADIUS)
    at = index - age
    cycle.toe_off_votes = run_length(cycle.toe_off_votes, confidence > EXPECTED)
    is_confirmed = _is_confirmed(cycle.toe_off_votes, confidence, age, wait)
    if is_confirmed and _is_in_order(cycle, SWING, at, state.toe_off_from):
        at = float(round(at)) if tolerance else at
        state.toe_off_from = at + MIN_STRIDE
        add_toe_off(state, at, index, confidence)
        state.next_run = index + MIN_PHASE


@kernel
def _is_confirmed(votes: int, confidence: float, age: float, wait: float) -> bool:
    """Whether an event has enough votes and has waited long enough for its confidence."""
    return votes >= VOTES and age >= (wait if confidence > SURE else 2 * wait)


@kernel
def _is_in_order(cycle: Record, phase: int, at: float, not_before: float) -> bool:
    """Whether `phase` may begin at position `at`.

    Stance and swing alternate. If an event was missed, the same phase may begin again from
    `not_before`.
    """
    if cycle.phase == phase:
        return at >= not_before
    return bool(cycle.since == 0 or at - cycle.since >= MIN_PHASE)
