"""Heel strikes and toe offs from an IMU or an accelerometer on a foot, shank, thigh or the trunk.

1. Each sample, at 100 Hz, is turned into signals that do not depend on the sensor's orientation.
2. Every 20 ms, a recurrent network gives the probability of a strike and of a toe off at each age
   up to 320 ms. It does so once for a sensor on a leg and once for a sensor on the trunk. It also
   gives the probability of each placement. `features` describes these inputs and outputs.
3. The placement's probabilities are averaged over the time spent walking. That placement, unless
   the user has stated one, selects the leg's or the trunk's outputs. A wrist gives no contacts.
4. An event is reported, at its median age, once it is probable enough and old enough. A doubtful
   event waits longer, and cannot begin a walk.

The network has learnt what the start of a walk, a turn or cycling looks like, so there are no rules
for those here.
"""

from typing import ClassVar

import numpy as np

from streamgait.channels import vector
from streamgait.detectors.base import (
    FINDINGS,
    LEFT,
    OWN,
    PLACEMENT,
    RIGHT,
    STRIKE,
    TOE_OFF,
    Detector,
    checked_stack,
    report,
)
from streamgait.detectors.imu import health
from streamgait.detectors.imu.features import (
    AGE_GROUP_SIZE,
    AGES,
    IDLE,
    INERTIAL,
    LEG,
    ON_FOOT,
    ON_TRUNK,
    ON_WRIST,
    OUTPUTS,
    PLACE_AT,
    PLACEMENTS,
    SIDES_AT,
    SIGNALS,
    STEP,
    TRUNK,
    observe,
)
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import softmax
from streamgait.kernels.recurrent import MEMORY, Stack, advance
from streamgait.kernels.vectors import RATE_HZ
from streamgait.models import Model
from streamgait.samples import Floats

INPUTS = STEP * SIGNALS
MAX_DELAY_S = (STEP * AGES + STEP) / RATE_HZ

SURE, LIKELY = 0.9, 0.5
"""An event needs the probability LIKELY. It is reported without the extra wait if its time, and on
the trunk its side, have the probability SURE."""
FIRST, WALK_S = 0.85, 2.5
"""An event needs the probability FIRST to begin a walk, which lasts until WALK_S after the last
such event."""
NEAR_AGES = 3
"""The probability of an event's time is that within this many age classes, or 60 ms, either way."""
LOOK_AHEAD_S = (0.0, 0.04, 0.04, 0.1, 0.11)
"""How old a sure event must be, for each of PLACEMENTS. An impact takes time to travel upwards."""
EXTRA_WAIT_S = 0.1
"""How much older an event must be if it is not sure."""
LEAD_IN_S = 0.2
"""No event is reported this soon after the samples begin, since its swing was not seen."""
MAX_STILL_S = 2.0
"""A sensor that has been still for longer tells the network nothing new, so it is not run."""
MIN_STRIDE_S, MIN_STEP_S = 0.45, 0.24
"""A sprinter's stride and step times. A second event of one kind within them is a duplicate."""

STEPPING, STEPPING_S = 0.8, 1.5
"""The placement's outputs count only for STEPPING_S after a strike with the probability STEPPING.
The sway and noise of standing can look a little like a slow walker's trunk."""
SETTLED_S = 2.0
"""How much walking is needed before a placement is reported. It is about two strides."""
UNSETTLED_MEMORY_S = 0.67
"""The longest time constant of the placement's average before it is reported. It is short because
later outputs rest on more of the signal."""
SETTLED_MEMORY_S = 10.0
"""The longest time constant afterwards. A few odd strides then do not change the placement, but a
sensor that is really moved is soon followed."""
PLACE_SURE = 0.7
"""The mean probability that a placement needs to be reported."""

PLACE = record(
    stated="i8",  # one of PLACEMENTS, or IDLE if it is to be found
    reported="i8",  # the placement that was reported last, or IDLE
    stepping_s="f8",  # for how much longer the outputs count
    walked_s="f8",
    means=("f8", len(PLACEMENTS)),  # each placement's mean probability
)


@kernel
def _scan(states: Records, ring: Floats, start: int, stop: int, stack: Stack) -> int:
    state: Record = states[0]
    state.findings.count = 0
    has_gyr = ring.shape[1] > 6
    for index in range(start, stop):
        sample = ring[index & (len(ring) - 1)]
        usable = health.check(state.health, state.findings, sample, has_gyr, index)
        slot = state.sensor.count % STEP
        observe(state.sensor, sample, has_gyr, state.inputs[slot * SIGNALS :])
        if slot < STEP - 1 or state.sensor.still > MAX_STILL_S * RATE_HZ:
            continue
        advance(state.memory, state.inputs[:], stack)
        if usable:
            _to_probabilities(state.memory.sums[:])
            place = track_place(state.place, state.memory.sums[:], state.findings, index)
            if place != ON_WRIST:
                _decide_event(state, place, TOE_OFF, index)
                _decide_event(state, place, STRIKE, index)
    count: int = state.findings.count
    return count


@kernel
def _to_probabilities(outputs: Floats) -> None:
    for first in range(0, SIDES_AT, AGE_GROUP_SIZE):
        softmax(outputs[first : first + AGE_GROUP_SIZE])
    for first in range(SIDES_AT, PLACE_AT, 2):
        softmax(outputs[first : first + 2])
    softmax(outputs[PLACE_AT:OUTPUTS])


@kernel
def track_place(place: Record, outputs: Floats, findings: Record, index: int) -> int:
    """Average in one step's probabilities, and report the placement if it has changed.

    Returns the placement to use: the stated one, or else the reported one, or else the likeliest.
    """
    chances = outputs[PLACE_AT : PLACE_AT + len(PLACEMENTS)]
    best, walking = _likeliest(chances), 1 - chances[IDLE]
    strike = 1 - outputs[2 * (TRUNK if best == ON_TRUNK else LEG) * AGE_GROUP_SIZE]
    steps = strike > STEPPING or best == ON_WRIST  # A wrist has no strikes to go by.
    place.stepping_s = STEPPING_S if steps else place.stepping_s - STEP / RATE_HZ
    if place.stepping_s > 0:
        # A sensor that seems to be on a wrist may be in the hand that is putting it on.
        is_settled = place.reported not in (IDLE, ON_WRIST)
        weight_s = walking**3 * STEP / RATE_HZ
        place.walked_s = min(place.walked_s + weight_s, SETTLED_MEMORY_S)
        memory_s = place.walked_s if is_settled else min(place.walked_s / 3, UNSETTLED_MEMORY_S)
        share = min(weight_s / max(memory_s, 1e-12), 1.0)
        for where in range(ON_FOOT, len(PLACEMENTS)):
            place.means[where] += share * (chances[where] / max(walking, 1e-6) - place.means[where])
        best = _likeliest(place.means[:])
        is_sure = place.walked_s >= SETTLED_S and place.means[best] > PLACE_SURE
        if is_sure and best != place.reported:
            place.reported, place.walked_s = best, SETTLED_S
            report(findings, PLACEMENT, index, index, place.means[best], best)
    return int(place.stated or place.reported or best)


@kernel
def _likeliest(chances: Floats) -> int:
    best = ON_FOOT
    for where in range(ON_FOOT, len(PLACEMENTS)):
        best = where if chances[where] > chances[best] else best
    return best


@kernel
def _decide_event(state: Record, place: int, kind: int, index: int) -> None:
    """Report an event of this kind, if the outputs show a new one that has waited long enough."""
    first = (2 * (TRUNK if place == ON_TRUNK else LEG) + kind) * AGE_GROUP_SIZE
    chances = state.memory.sums[first : first + AGE_GROUP_SIZE]
    confidence = 1 - chances[0]
    if confidence < (LIKELY if index < state.walks_until else FIRST):
        return
    age, near = _median_age(chances[1:], confidence)
    side, side_chance = OWN, 1.0
    if place == ON_TRUNK:
        on_left = state.memory.sums[SIDES_AT + 2 * kind]
        side, side_chance = (LEFT, on_left) if on_left > 0.5 else (RIGHT, 1 - on_left)
    wait_s = LOOK_AHEAD_S[place] + EXTRA_WAIT_S * (min(near, side_chance) < SURE)
    is_seen = state.sensor.count - age > LEAD_IN_S * RATE_HZ
    if age >= wait_s * RATE_HZ and is_seen and index - age >= state.earliest[kind]:
        interval_s = MIN_STEP_S if place == ON_TRUNK else MIN_STRIDE_S
        state.earliest[kind] = index - age + interval_s * RATE_HZ
        if confidence >= FIRST:
            state.walks_until = index + WALK_S * RATE_HZ
        report(state.findings, kind, index - age, index, confidence * side_chance, side)


@kernel
def _median_age(chances: Floats, total: float) -> tuple[float, float]:
    """An event's median age in samples, and the probability within NEAR_AGES of that age."""
    median, rest = 0, total / 2
    while median < AGES - 1 and chances[median] < rest:
        median, rest = median + 1, rest - chances[median]
    near = 0.0
    for age in range(max(median - NEAR_AGES, 0), min(median + NEAR_AGES + 1, AGES)):
        near += chances[age]
    return STEP * (median + min(rest / chances[median], 1.0)), near


@kernel
def _trace(states: Records, signal: Floats, rows: Floats) -> None:
    """Write each sample's signals into a row of `rows`, for training."""
    for index in range(len(signal)):
        observe(states[0]["sensor"], signal[index], signal.shape[1] >= 6, rows[index])


def _stack(model: Model) -> Stack:
    model.expect(model.rate_hz == RATE_HZ, f"its rate is not {RATE_HZ:g} Hz")
    return checked_stack(model, INPUTS, OUTPUTS)


class ImuDetector(Detector):
    """Finds heel strikes, toe offs and the sensor's placement in an IMU's signal."""

    inputs = vector("acc", "gyr")
    bundled_model, warm_up_s = "imu", 4.0
    scan_kernel = staticmethod(_scan)
    layout = record(
        memory=MEMORY,
        inputs=("f4", INPUTS),
        sensor=INERTIAL,
        place=PLACE,
        earliest=("f8", 2),  # the earliest positions for the next strike and the next toe off
        walks_until="f8",  # the index at which the walk ends, unless another event comes
        health=health.HEALTH,
        findings=FINDINGS,
    )
    kept_fields = ("place",)
    bridge_s = 0.13  # Wireless IMUs lose short runs of packets all the time.
    gives_toe_off = True
    faults = health.REASONS
    places: ClassVar = PLACEMENTS

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.parameters = (model.prepared("stack", _stack),)

    @classmethod
    def features(cls, signal: Floats) -> Floats:
        """The network's inputs for a signal on the model's grid, a row for each of its steps."""
        rows = np.empty((len(signal), SIGNALS), np.float32)
        own = np.ascontiguousarray(signal[:, : len(cls.inputs)], float)
        _trace(np.zeros(1, ImuDetector.layout), own, rows)
        return rows[: len(rows) // STEP * STEP].reshape(-1, INPUTS)

    def set_placement(self, place: str) -> None:
        self.state["place"]["stated"] = PLACEMENTS.index(place) if place else IDLE


class AccelerometerDetector(ImuDetector):
    """Finds heel strikes, toe offs and the sensor's placement in acceleration alone."""

    inputs = vector("acc")
