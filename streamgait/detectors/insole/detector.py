"""The default insole detector: heel strikes and toe offs, with a look-ahead of milliseconds.

1. The force is resampled to 300 Hz and scaled by its running range, as `features` describes.
2. The network of `onset` sees block means of the last second, and their slopes. It runs only when
   an event is possible: while the force rises in swing, and while it is low or rises steeply in
   stance.
3. An event needs several votes in a row, so that one stray sample decides nothing, and the force
   must have risen or fallen to match. The event gets the time of its onset.
4. A threshold with hysteresis catches what the network misses: within a walk, a load that stays is
   a strike in any case. Its time is where the force left the floor of the swing.
5. Scaling also enlarges sway and noise, so a walk's first strikes need more evidence, which
   `_starts_walking` lists.

Two cases bypass the network. A signal that only jumps between levels has no onset to find, and is
left to `switch`. A first contact has no stance before it, and is left to `landing`.
"""

from streamgait.detectors.base import STRIKE, TOE_OFF
from streamgait.detectors.insole.features import (
    FORCE,
    RATE_HZ,
    is_noise,
    matches_last_walk,
    observe,
    span,
)
from streamgait.detectors.insole.landing import (
    FLOOR,
    LANDING,
    ROUGH_FLOOR,
    SMOOTHING,
    has_left_zero,
    has_risen_above_noise,
    level_at,
    onset_and_rest,
)
from streamgait.detectors.insole.switch import (
    ANALOG_TIME,
    MAX_HELD,
    SWITCH,
    UNCHECKED_TIME,
    resolve_edge,
    track_input,
)
from streamgait.detectors.onset import (
    ONSET_FIELDS,
    STANCE,
    SWING,
    TRUSTED,
    OnsetDetector,
    add_strike,
    add_toe_off,
    enter_phase,
    least_cost_age,
    locate_event,
    run_network,
)
from streamgait.kernels.filters import block_edges, block_means, mean_between, run_length
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import Layers
from streamgait.samples import Floats, Integers

EDGES = block_edges((18, 1), (14, 3), (8, 10), (4, 40))  # one second, finest at its new end
BLOCKS = len(EDGES) - 1
AGES = 56
"""The number of age classes, one for each sample."""
RADIUS = 9
"""The probability within this many samples, or 30 ms, of an age counts towards the same event."""

# Times, in samples.
MIN_PHASE = round(0.12 * RATE_HZ)
MIN_STRIDE = round(0.36 * RATE_HZ)
MAX_PHASE = round(2.5 * RATE_HZ)
LEVEL_SWING = round(0.15 * RATE_HZ)
"""Every swing ends with at least this long on its floor."""
OVERDUE = round(0.8 * RATE_HZ)
"""A longer stance may hide a step in which the sensor was only half unloaded."""
SHARP_PERIOD = round(0.02 * RATE_HZ)
"""Input with at most this period, so at 50 Hz or more, does not blur an onset."""
STANCE_INTERVAL = 3
"""In stance, where a short delay does no harm, the network runs on one sample in this many."""
MIN_STRIKE_AGE, YOUNG_STRIKE = 3.5, 10
"""A spike is over within MIN_STRIKE_AGE, and a scuff within YOUNG_STRIKE."""
LOW_FOR_A_WHILE, LOW_FOR_LONG = 0.8 * AGES, 2 * AGES
"""When the force has been low for these times, its toe off is nearly too old for the network's age
classes, and then well beyond them."""
LOADED_FOR_A_WHILE = MIN_PHASE // 3
"""No scuff loads the sensor for this long."""
TOLERANCE = 0.05 * RATE_HZ
"""An onset that is timed within this of the truth counts as correct."""
MAX_DELAY_S = 1.2
"""The longest delay of any event: that of a first toe off, which waits for the next strike."""

SWAY_REST = 0.16
"""The share of its period that a sine wave spends on its floor. A step spends about twice that."""

# Levels, as shares of the running range.
UNLOADED, LOADED = 0.3, 0.45
"""The thresholds of the hysteresis. The force is low under the first and high over the second."""
LIFTED = 0.15
"""A lifted foot's force is within this of the last swing's. A dragging toe and the dip of
mid-stance stay higher."""
RISING, RISING_STEEPLY = 0.03, 0.1
"""Rises within 40 ms. Drift is slower than the first, and sway in stance slower than the second."""
SMALL_RISE, LARGE_RISE = 0.15, 0.32
"""The rise since its onset that a strike needs. Less than SMALL_RISE may be a touch before the
strike. A strike younger than YOUNG_STRIKE needs LARGE_RISE."""

# Thresholds on the network's probabilities.
POSSIBLE, EVEN_ODDS, LIKELY_TOE_OFF, LIKELY_STRIKE = 0.3, 0.5, 0.6, 0.7
UNEXPECTED = 0.8
"""The confidence that a strike needs if no toe off came before it."""
SURE = 0.95
"""The confidence that a walk's first strike needs. It is summed over all ages, because a gentle
onset leaves its time in doubt."""
VOTES, FIRST_VOTES = 2, 4
"""How many samples in a row must vote for an event, within a walk and at its start."""

BLUR_SHARE = 0.6
"""The share of `_blur` by which slow input widens a stance at either end, even after training.

Interpolation starts a rise at the last sample of one swing, and ends a fall at the first sample of
the next. Events are moved inwards to make up for this.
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
        state.low_run = run_length(state.low_run, level < UNLOADED)
        state.high_run = run_length(state.high_run, level > LOADED)
        if cycle.trust < TRUSTED:
            _await_landing(state, ring[slot, 0], ring[slot, 1], index)
        # An analog sensor is checked only now and then, to confirm that it is still analog.
        if switch.analog_until - index < ANALOG_TIME - UNCHECKED_TIME:
            track_input(switch, force, ring[slot, 0], ring[slot, 1], index)
            if switch.pending:
                resolve_edge(state, index)
            if index >= switch.analog_until:
                continue
        elapsed = index - cycle.since
        if elapsed > MAX_PHASE:
            cycle.trust = 0
        if elapsed <= MIN_PHASE:
            continue
        if cycle.phase == SWING:
            _await_strike(state, index, layers)
        elif index % STANCE_INTERVAL == 0:
            _await_toe_off(state, index, layers)
    count: int = state.findings.count
    return count


@kernel
def _await_landing(state: Record, sample: float, arrival_s: float, index: int) -> None:
    """Report a first contact, if either rule of `landing` finds one at this sample."""
    cycle, landing = state.cycle, state.landing
    landed = has_left_zero(landing, sample, arrival_s, index)
    if has_risen_above_noise(landing, state.force) and not landed:
        landed, landing.onset = True, index - onset_and_rest(state.force, MIN_STRIDE, FLOOR)[0]
    if landed and not (cycle.trust and cycle.phase == STANCE):
        cycle.held_confidence = 0.0  # That toe off was only the noise of the rest.
        add_strike(state, landing.onset, index, 1.0)
        state.switch.analog_until = index + ANALOG_TIME


@kernel
def _await_toe_off(state: Record, index: int, layers: Layers) -> None:
    """In stance, look for the toe off, or for a strike that follows a missed toe off."""
    force, cycle = state.force, state.cycle
    elapsed, walks = index - cycle.since, cycle.trust >= TRUSTED
    is_low = state.low_run > 0
    rebounds = walks and elapsed > OVERDUE and _rise(force) > RISING_STEEPLY
    if not (is_low or rebounds) or is_noise(force) or span(force) <= 1e-30:
        return
    _write_features(force, state.network.features)
    run_network(state.network, layers)
    if is_low and _confirm_toe_off(state, index):
        return
    if rebounds or (walks and state.low_run > MIN_PHASE // 2):
        # The foot never unloaded clearly, yet the network may still be sure of the next strike.
        confidence, age = locate_event(state.network, STRIKE, AGES, RADIUS)
        if confidence > UNEXPECTED and elapsed - age > MIN_STRIDE:
            add_strike(state, index - age, index, confidence)


@kernel
def _confirm_toe_off(state: Record, index: int) -> bool:
    """Report a toe off if the network has voted for it or the force stays low. True if it did."""
    force, cycle = state.force, state.cycle
    confidence, age = locate_event(state.network, TOE_OFF, AGES, 2 * RADIUS)
    is_old_enough = age > SMOOTHING
    vote = is_old_enough and confidence > LIKELY_TOE_OFF
    cycle.toe_off_votes = run_length(cycle.toe_off_votes, vote)
    is_late = state.low_run > LOW_FOR_LONG
    stays_low = is_late or (state.low_run > LOW_FOR_A_WHILE and confidence > POSSIBLE)
    is_detected = cycle.toe_off_votes >= VOTES or (is_old_enough and stays_low)
    lifted = force.value - max(state.swing_floor, force.range.low) < LIFTED * span(force)
    in_order = index - age > cycle.since + MIN_PHASE / 2
    if not (in_order and (lifted or is_late) and is_detected):
        return False
    add_toe_off(state, index - age - BLUR_SHARE * _blur(state), index, confidence)
    return True


@kernel
def _await_strike(state: Record, index: int, layers: Layers) -> None:
    """In swing, report a strike if the load rises as in a step.

    If the load stays high without passing for a step, the stance begins with no event.
    """
    force, cycle = state.force, state.cycle
    if _rise(force) < RISING and not state.high_run:
        cycle.strike_votes = 0
        return
    _write_features(force, state.network.features)
    run_network(state.network, layers)
    confidence, age = locate_event(state.network, STRIKE, AGES, RADIUS + _blur(state))
    cycle.strike_votes = run_length(cycle.strike_votes, confidence > LIKELY_STRIKE)
    is_candidate = _may_be_strike(state, confidence, age) and not is_noise(force)
    stays_loaded = state.high_run > MIN_PHASE
    if not (is_candidate or stays_loaded):
        return

    swing_age = int(index - cycle.since)
    onset, rest = onset_and_rest(force, swing_age, FLOOR)
    # Unlike sway, a step rests on its floor for long, compared with its rise or with its stride.
    has_rested = rest > LEVEL_SWING + min(onset, SWAY_REST * (index - onset - state.rose_at))
    if is_candidate and (cycle.trust >= TRUSTED or _starts_walking(state, swing_age, has_rested)):
        if confidence > POSSIBLE and not (has_rested and onset > AGES):
            age = least_cost_age(state.network, STRIKE, AGES, age, TOLERANCE)
            age -= BLUR_SHARE * _blur(state)
        else:  # The network missed the onset, or it lies farther back than the network can see.
            age = onset
        _report_strike(state, index, max(age, 0.0), max(confidence, EVEN_ODDS * has_rested))
    elif stays_loaded:  # The foot is down, but this was no step.
        enter_phase(cycle, STANCE, index)
        cycle.trust, state.rose_at = 0, index - onset


@kernel
def _may_be_strike(state: Record, confidence: float, age: float) -> bool:
    """Whether the load has stayed high, or has risen from an onset that the network voted for."""
    if state.high_run > (1 if confidence > EVEN_ODDS else LOADED_FOR_A_WHILE):
        return True
    height = (state.force.value - level_at(state.force, age)) / span(state.force)
    has_risen = height > (LARGE_RISE if age < YOUNG_STRIKE else SMALL_RISE)
    return bool(has_risen and state.cycle.strike_votes >= VOTES and age >= MIN_STRIKE_AGE)


@kernel
def _starts_walking(state: Record, swing_age: int, has_rested: bool) -> bool:
    """Whether a possible strike is convincing enough to start a walk.

    While the gain is unknown, sway and noise fill the range too. So one of these must hold:

    - The range matches the last walk's, and the network has voted for the strike.
    - The load is high, and the force had rested on its floor for long before it rose.
    - The load is high, the network is sure, and the force had rested on a rougher floor.
    """
    force, votes = state.force, state.cycle.strike_votes
    if matches_last_walk(force, state.walking_span) and votes >= VOTES:
        return True
    if state.high_run <= 1 or swing_age >= MAX_PHASE:
        return False
    if has_rested:
        return True
    if votes >= FIRST_VOTES and locate_event(state.network, STRIKE, AGES, AGES)[0] > SURE:
        onset, rest = onset_and_rest(force, swing_age, ROUGH_FLOOR)
        return rest > LEVEL_SWING + onset
    return False


@kernel
def _report_strike(state: Record, index: int, age: float, confidence: float) -> None:
    """Report a strike of this age, and remember the swing's floor and the walk's range."""
    cycle = state.cycle
    if index - cycle.since > MAX_HELD:
        cycle.held_confidence = 0.0  # That toe off would come later than MAX_DELAY_S.
    add_strike(state, max(index - age, cycle.since + 1), index, confidence)
    state.swing_floor, state.low_run, state.rose_at = level_at(state.force, age), 0, index - age
    if cycle.trust > TRUSTED:
        state.walking_span = span(state.force)


@kernel
def _rise(force: Record) -> float:
    """How much the force has risen in the last 40 ms, as a share of the range."""
    value: float = force.value
    return (value - mean_between(force.past, SMOOTHING, 3 * SMOOTHING)) / span(force)


@kernel
def _blur(state: Record) -> int:
    """By how many samples slow input smears an onset to either side."""
    return max(int(state.switch.period_s * RATE_HZ - SHARP_PERIOD) // 2, 0)


@kernel
def _write_features(force: Record, features: Floats) -> None:
    """Block means of the last second, then their slopes, squashed to magnify the gentle ones.

    Stored models were trained on exactly these, so their scales must never change.
    """
    block_means(force.past, EDGES, force.range.low, span(force), features)
    for block in range(BLOCKS):
        features[block] = min(max(features[block], -0.5), 1.5)
    for block in range(BLOCKS - 1):
        slope = (features[block] - features[block + 1]) * 2 / (EDGES[block + 2] - EDGES[block])
        features[BLOCKS + block] = slope / (abs(slope) + 0.015)
    features[2 * BLOCKS - 1] = min(force.path_length / span(force), 30.0)


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    """Write the network's features at each of `indices` into a row of `matrix`, for training."""
    force: Record = states[0]["force"]
    for row in range(len(indices)):
        while force.past.count <= indices[row]:
            observe(force, signal[force.past.count, 0])
        _write_features(force, matrix[row])


class InsoleDetector(OnsetDetector):
    """Finds heel strikes and toe offs in the force of an insole, a foot switch or a force plate."""

    inputs = ("force",)
    bundled_model, warm_up_s = "insole", 5.0
    layout = record(
        **ONSET_FIELDS,
        force=FORCE,
        switch=SWITCH,
        landing=LANDING,
        low_run="i8",  # for how many samples the force has been under UNLOADED
        high_run="i8",  # for how many it has been over LOADED
        rose_at="f8",  # the position of the last rise from a swing, whether reported or not
        walking_span="f8",  # the width of the range in the last established walk
        swing_floor="f8",  # the force just before the last strike
    )
    # A switch or a plate at rest counts as stuck, so its next change restarts the detector.
    kept_fields = ("switch", "landing")

    rate_hz = RATE_HZ
    feature_count = 2 * BLOCKS
    ages = AGES
    scan_kernel, trace_kernel = staticmethod(_scan), staticmethod(_trace)
