"""The default insole detector: heel strike and toe off, with a look-ahead of milliseconds.

The network is consulted only while the force rises in swing or is low in stance. Its votes are
eroded, so that one stray sample decides nothing, and each event is dated back to its onset.
A signal that only jumps between levels has no onset to date, and is left to `switch`.
A first contact has no stance before it, and is left to `landing`.
"""

import numpy as np

from streamgait.detectors.base import STRIKE, TOE_OFF
from streamgait.detectors.force import FORCE, RATE_HZ, is_familiar, is_noise, observe, span
from streamgait.detectors.landing import LANDING, has_landed
from streamgait.detectors.onset import (
    ONSET_FIELDS,
    STANCE,
    SWING,
    TRUSTED,
    OnsetDetector,
    enter,
    hedge,
    locate,
    strike,
    think,
    toe_off,
)
from streamgait.detectors.switch import ANALOG, SWITCH, UNWATCHED, follow, watch
from streamgait.kernels.block_means import block_edges, block_means, mean_between
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.morphology import eroded
from streamgait.kernels.network import Layers
from streamgait.samples import Floats, Integers

EDGES = block_edges((18, 1), (14, 3), (8, 10), (4, 40))  # one second, finest at its new end
BLOCKS = len(EDGES) - 1
AGES = 56
RADIUS = 9  # probability within 30 ms counts as one opinion

# Times, in samples.
SHORTEST_PHASE = round(0.12 * RATE_HZ)
LONGEST_PHASE = round(2.5 * RATE_HZ)
LONGEST_FIRST_SWING = round(1.2 * RATE_HZ)
SHARP_PERIOD = round(0.02 * RATE_HZ)  # input at 50 Hz or more blurs no onset

# Levels, as shares of the running range.
UNLOADED, LOADED = 0.3, 0.6

SURELY_A_STRIKE = 0.98
"""The probability over all ages. A gentle onset leaves its instant in doubt, but not the strike."""

SMEAR = 0.6
"""The share of its blur by which slow input widens a stance at either end, even after training.

Interpolation starts a rise at the last sample of the swing, and ends a fall at the first.
"""


@kernel
def _scan(states: Records, ring: Floats, start: int, stop: int, layers: Layers) -> int:
    state: Record = states[0]
    force, cycle, switch = state.force, state.cycle, state.switch
    state.findings.count = 0
    for index in range(start, stop):
        slot = index & (len(ring) - 1)
        observe(force, ring[slot, 0])
        level = (force.value - force.range.low) / span(force)
        state.low_run = eroded(state.low_run, level < UNLOADED)
        state.high_run = eroded(state.high_run, level > LOADED)
        if cycle.trust < TRUSTED:
            _await_landing(state, ring[slot, 0], ring[slot, 1], index)
        # An analog sensor is looked at only now and then, to see that it still is one.
        if switch.analog_until - index < ANALOG - UNWATCHED:
            watch(switch, force, ring[slot, 0], ring[slot, 1], index)
            if switch.pending:
                follow(state, index)
            if index >= switch.analog_until:
                continue
        elapsed = index - cycle.since
        if elapsed > LONGEST_PHASE:
            cycle.trust = 0
        if cycle.phase != SWING:
            # A slow walker's load is still low well after the strike, which is no toe off.
            has_loaded = state.low_run < elapsed or elapsed > 3 * SHORTEST_PHASE
            if state.low_run and has_loaded and elapsed > SHORTEST_PHASE and index % 3 == 0:
                _await_toe_off(state, index, layers)
        elif elapsed > SHORTEST_PHASE:
            _await_strike(state, index, level, layers)
    count: int = state.findings.count
    return count


@kernel
def _await_landing(state: Record, sample: float, arrival_s: float, index: int) -> None:
    cycle = state.cycle
    landed = has_landed(state.landing, sample, arrival_s, index, LONGEST_FIRST_SWING)
    if landed and not (cycle.trust and cycle.phase == STANCE):
        cycle.held_confidence = 0.0  # That toe off was only the noise of the rest.
        strike(state, state.landing.onset, index, 1.0)
        state.switch.analog_until = index + ANALOG


@kernel
def _await_toe_off(state: Record, index: int, layers: Layers) -> None:
    force, cycle = state.force, state.cycle
    if is_noise(force) or span(force) <= 1e-30:
        return
    _describe(force, state.network.features)
    think(state.network, layers)
    confidence, age = locate(state.network, TOE_OFF, AGES, 2 * RADIUS)
    cycle.toe_off_votes = eroded(cycle.toe_off_votes, confidence > 0.6 and age > 6)
    lasting = state.low_run > 0.8 * AGES and (confidence > 0.3 or state.low_run > 2 * AGES)
    in_order = index - age > cycle.since + SHORTEST_PHASE / 2
    # A dragging toe leaves a shelf on the way down, above the last swing's level.
    lifted = force.value - max(state.swing_floor, force.range.low) < 0.15 * span(force)
    if (
        in_order
        and (lifted or state.low_run > 2 * AGES)
        and (cycle.toe_off_votes >= 2 or (lasting and age > 6))
    ):
        toe_off(state, index - age - SMEAR * _blur(state), index, confidence)
    elif state.low_run > SHORTEST_PHASE // 2 and cycle.trust >= TRUSTED:
        # The foot never unloaded clearly, yet the next strike may be plain to see.
        confidence, age = locate(state.network, STRIKE, AGES, RADIUS)
        if confidence > 0.8 and index - age - cycle.since > 3 * SHORTEST_PHASE:
            strike(state, index - age, index, confidence)


@kernel
def _await_strike(state: Record, index: int, level: float, layers: Layers) -> None:
    force, cycle = state.force, state.cycle
    rise = (force.value - mean_between(force.past, 6, 18)) / span(force)
    if rise < 0.03 and not state.high_run:
        cycle.strike_votes = 0
        return
    _describe(force, state.network.features)
    think(state.network, layers)
    blur = _blur(state)
    confidence, age = locate(state.network, STRIKE, AGES, RADIUS + blur)
    cycle.strike_votes = eroded(cycle.strike_votes, confidence > 0.7)
    slow_age = _slow_onset(force) if level > 0.45 else 0
    if cycle.trust >= TRUSTED:
        height = (force.value - mean_between(force.past, int(age), int(age) + 6)) / span(force)
        confirmed = cycle.strike_votes >= 2 and age >= 3.5 and height > (0.32 if age < 10 else 0.05)
        confirmed |= (
            state.high_run > (1 if confidence > 0.5 else SHORTEST_PHASE // 3) or slow_age > 0
        )
    else:
        # Gain is unknown, so sway and noise fill the range too: a walk must start convincingly.
        certain = confidence > 0.9 or locate(state.network, STRIKE, AGES, AGES)[0] > SURELY_A_STRIKE
        sure = cycle.strike_votes >= 4 and level > 0.45 and certain
        confirmed = slow_age > 0 or (sure and _unevenness(force, int(age) + 9 + blur, 5) < 0.12)
        familiar = is_familiar(force, state.walking_span)
        confirmed |= familiar and level > 0.3 and cycle.strike_votes >= 2
        confirmed &= index - cycle.since < LONGEST_FIRST_SWING
    if confirmed and not is_noise(force):
        if slow_age and (confidence < 0.5 or slow_age > AGES):
            age, confidence = slow_age, max(confidence, 0.5)
        else:
            age = hedge(state.network, STRIKE, AGES, age, 0.05 * RATE_HZ)
        onset = min(index - age + SMEAR * blur, index)
        strike(state, max(onset, cycle.since + 1), index, confidence)
        state.swing_floor = mean_between(force.past, int(age), int(age) + 6)
        if cycle.trust > TRUSTED:
            state.walking_span = span(force)
    elif state.high_run > SHORTEST_PHASE:
        enter(cycle, STANCE, index)
        cycle.trust = 0


@kernel
def _blur(state: Record) -> int:
    """By how many samples slow input smears an onset to either side."""
    return max(int(state.switch.period_s * RATE_HZ - SHARP_PERIOD) // 2, 0)


@kernel
def _slow_onset(force: Record) -> int:
    """How long ago the force left a floor on which it had lain for 270 ms, or else 0.

    In very slow walking the load builds up for longer than the network can see. No sway does
    this: one slow enough to linger so long rises too slowly.
    """
    floor = force.range.low + 0.05 * span(force)
    for lag in range(3, 93, 3):
        if mean_between(force.past, lag, lag + 3) < floor:
            return lag + 3 if _unevenness(force, lag + 9, 9) < 0.03 else 0
    return 0


@kernel
def _unevenness(force: Record, lag: int, blocks: int) -> float:
    """The spread of the means of some 30 ms blocks before `lag`, as a share of the range."""
    lowest, highest = np.inf, -np.inf
    for block in range(blocks):
        mean = mean_between(force.past, lag + 9 * block, lag + 9 * block + 9)
        lowest, highest = min(lowest, mean), max(highest, mean)
    return (highest - lowest) / span(force)


@kernel
def _describe(force: Record, features: Floats) -> None:
    """Block means of the last second, then their slopes, squashed to magnify the gentle ones."""
    block_means(force.past, EDGES, force.range.low, span(force), features)
    for block in range(BLOCKS):
        features[block] = min(max(features[block], -0.5), 1.5)
    for block in range(BLOCKS - 1):
        slope = (features[block] - features[block + 1]) * 2 / (EDGES[block + 2] - EDGES[block])
        features[BLOCKS + block] = slope / (abs(slope) + 0.015)
    features[2 * BLOCKS - 1] = min(force.travel / span(force), 30.0)


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    force: Record = states[0]["force"]
    for row in range(len(indices)):
        while force.past.count <= indices[row]:
            observe(force, signal[force.past.count, 0])
        _describe(force, matrix[row])


class InsoleDetector(OnsetDetector):
    inputs = ("force",)
    layout = record(
        **ONSET_FIELDS,
        force=FORCE,
        switch=SWITCH,
        landing=LANDING,
        low_run="i8",
        high_run="i8",
        walking_span="f8",
        swing_floor="f8",
    )
    rate_hz = RATE_HZ
    feature_count = 2 * BLOCKS
    ages = AGES
    scan_kernel, trace_kernel = staticmethod(_scan), staticmethod(_trace)

    def restart(self) -> None:
        """A switch or a plate at rest counts as stuck, so what is known must outlast a break."""
        switch, landing = self.state["switch"].copy(), self.state["landing"].copy()
        super().restart()
        self.state["switch"], self.state["landing"] = switch, landing
