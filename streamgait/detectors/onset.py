"""How the marker detectors and the first IMU detector turn opinions into events.

What the insole and marker detectors share: a network that dates events, and the order of events.

The network sees the recent past and has one class for "nothing happened", one for each age at
which a heel strike may lie, and as many for a toe off. So a single pass says whether, when, and
how surely. A clear event is confirmed at once; for a doubtful one the detector waits.
"""

from typing import ClassVar

import numpy as np

from streamgait.detectors.base import FINDINGS, STRIKE, TOE_OFF, Detector, checked_layers, report
from streamgait.kernels.filters import block_edges, run_length
from streamgait.kernels.jit import Record, Records, kernel, record, vector_kernel
from streamgait.kernels.perceptron import MAX_UNITS, Layers, normalise, regress
from streamgait.models import Model
from streamgait.samples import Floats, Integers

UNKNOWN, STANCE, SWING = range(3)
TRUSTED = 2
"""From this much trust on, a detector lowers its guard."""
MISS_COST = 18.0
"""Of an onset dated beyond the tolerance, in tolerances: a miss and a false strike at once."""
TRUSTWORTHY = 0.4
"""A strike of this probability adds to the trust, and a lesser one takes from it."""

NETWORK = record(
    scratch=("f4", (2, MAX_UNITS)), features=("f4", MAX_UNITS), probabilities=("f4", MAX_UNITS)
)
CYCLE = record(
    phase="i8",
    since="f8",  # where on the grid the phase began
    trust="i8",  # how many sure strikes vouch for this walk: 0 while nobody walks
    held_confidence="f8",  # of a toe off that waits for a strike to prove the walk
    strike_votes="i8",
    toe_off_votes="i8",
)
ONSET_FIELDS = {"network": NETWORK, "cycle": CYCLE, "findings": FINDINGS}


class OnsetDetector(Detector):
    """A detector built around the dating network."""

    gives_toe_off = True
    rate_hz: ClassVar[float]
    feature_count: ClassVar[int]
    ages: ClassVar[int]
    """For how many samples an event stays in the network's sight."""
    scan_kernel: ClassVar["staticmethod[[Records, Floats, int, int, Layers], int]"]
    trace_kernel: ClassVar["staticmethod[[Records, Floats, Integers, Floats], None]"]
    """Writes the features at some indices, by the same steps as `scan_kernel`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.layers = model.prepared("layers", self._layers)

    @classmethod
    def _layers(cls, model: Model) -> Layers:
        model.expect(model.rate_hz == cls.rate_hz, f"its rate is not {cls.rate_hz:g} Hz")
        return checked_layers(model, cls.feature_count, 2 * cls.ages + 1)

    @classmethod
    def features(cls, signal: Floats, indices: Integers) -> Floats:
        """What the network would see at these rising indices of a signal on the model's grid."""
        matrix = np.zeros((len(indices), cls.feature_count), np.float32)
        cls.trace_kernel(np.zeros(1, cls.layout), signal, indices, matrix)
        return matrix

    def scan(self, ring: Floats, start: int, stop: int) -> int:
        return self.scan_kernel(self.state, ring, start, stop, self.layers)


@kernel
def run_network(network: Record, layers: Layers) -> None:
    regress(network.features, layers, network.probabilities, network.scratch)
    normalise(network.probabilities[: layers[2].shape[1]])


@kernel
def locate_event(network: Record, kind: int, ages: int, radius: int) -> tuple[float, float]:
    """The most probability within `radius` of any one age of an event, and its median age."""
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
    """Shift an age towards a rival one, where that is expected to cost less.

    A foot that touches down twice leaves two plausible onsets. An error costs its size, and one
    beyond the tolerance costs as much as MISS_COST tolerances.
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
    """Report a heel strike, after the toe off that was held back for it, if any."""
    cycle = state.cycle
    if cycle.held_confidence > 0 and cycle.since < position:
        report(state.findings, TOE_OFF, cycle.since, index, cycle.held_confidence)
    report(state.findings, STRIKE, position, index, confidence)
    enter_phase(cycle, STANCE, position)
    cycle.trust = min(max(cycle.trust + (1 if confidence >= TRUSTWORTHY else -1), 0), TRUSTED + 2)


@kernel
def add_toe_off(state: Record, position: float, index: int, confidence: float) -> None:
    """Report a toe off. A walk's first one is held back: it may be a mere shift of weight."""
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
RADIUS = 4

# Times, in samples.
MIN_PHASE = 15
MIN_STRIDE = 50
MAX_SWING = 130
MAX_PHASE = 250
MAX_DELAY_S = (MAX_SWING + AGES) / RATE_HZ

IDLE_SKIP = 4  # after a look that saw nothing, for which an event is still young at the next

# The network's probabilities.
EXPECTED, UNEXPECTED = 0.5, 0.8  # of an event that is due, and of a strike without a toe off
SURE = 0.85  # a less likely event waits twice as long
SURELY_NOTHING = 0.9
VOTES = 2  # samples in a row

STRICT_THRESHOLD = 0.97
"""Where a first strike needs more confidence than this, a toe off before it does not help."""

MOTION_FIELDS = {"next_run": "i8", "strike_from": "f8", "toe_off_from": "f8"}


@kernel
def decide_events(
    state: Record, index: int, layers: Layers, wait: float, first_threshold: float, tolerance: float
) -> None:
    """Consult the network, whose features are in place, and report what is now certain.

    An event waits for `wait` samples of evidence. A walk's first strikes need the
    confidence `first_threshold`, unless a toe off has announced them. A bar of 1 rules them out. With
    `tolerance`, events go on whole samples, a strike on the one likeliest to be that near the truth.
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
    return votes >= VOTES and age >= (wait if confidence > SURE else 2 * wait)


@kernel
def _is_in_order(cycle: Record, phase: int, at: float, not_before: float) -> bool:
    """Events alternate, but one that was missed does not block the next."""
    if cycle.phase == phase:
        return at >= not_before
    return bool(cycle.since == 0 or at - cycle.since >= MIN_PHASE)
