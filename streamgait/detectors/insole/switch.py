"""Heel strikes and toe offs from a foot switch, or from the sum of a heel's and a toe's switch.

1. A switch jumps between its levels from one input sample to the next. A sensor that ramps between
   them counts as analog, and is left to the network.
2. The switch's closing edge is a strike, and its opening edge a toe off. An edge is timed at the
   first touch of a bounce.
3. An edge is confirmed once the contact has held: for 15 ms if the rhythm expects the edge, and
   otherwise for 190 ms or more. An edge that does not hold is a *glitch*, such as a scuff.
4. An edge has no shape that could tell a step from a loose contact, so the rhythm decides, by a
   sequential probability ratio test. Each stance or swing adds to the log odds the logarithm of how
   much likelier its length is in a walk than among random edges. Edges count as steps only while
   the log odds are not negative. A new stream is accepted after one whole stride.
"""

import math

from streamgait.detectors.insole.features import RATE_HZ
from streamgait.detectors.onset import STANCE, SWING, TRUSTED, add_strike, add_toe_off, enter_phase
from streamgait.kernels.filters import RANGE_WINDOW_S, run_length
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.ring import FAULT_S

# Shares of the range.
CLOSED = 0.3
"""The switch is closed above this level. It is below the middle, which is the level of two summed
switches when one is closed."""
JUMP = 0.4
"""A smaller change from one input sample to the next is part of a ramp."""
ROUNDING = 1e-11
"""A smaller change is the resampler's rounding error."""
RIPPLE = 0.05
"""A change this near to either level is the noise of an ADC that reads the switch."""
MAX_RANGE_GROWTH = 4.0
"""A range that grows by a larger factor had held only noise. A second switch merely doubles it."""

# Times, in samples.
MIN_RAMP = round(0.027 * RATE_HZ)
"""A ramp this long marks the sensor as analog. Resampling smears a bouncing jump over less time."""
ANALOG_TIME = round(6 * RATE_HZ)
"""For how long a sensor counts as analog after a ramp. It is two slow strides."""
UNCHECKED_TIME = round(3 * RATE_HZ)
"""For how long after a ramp the sensor is not checked at all, which saves work."""
QUICK_HOLD = round(0.015 * RATE_HZ)
"""How long an expected edge must hold. One stray sample is shorter."""
FULL_HOLD = round(0.19 * RATE_HZ)
"""How long any other edge must hold. No stance or swing is shorter."""
BOUNCE = round(0.04 * RATE_HZ)
"""If the contact returns to its old state for longer than this, the edge was a glitch."""
MAX_EDGE = round(0.12 * RATE_HZ)
"""An edge that bounces for longer is chatter."""
MAX_PHASE = round(2.5 * RATE_HZ)
"""A longer stance or swing is a pause."""
MAX_DIP = round(0.5 * RATE_HZ)
"""A switch that is open for longer is in a swing, however slow the walk."""
MAX_HELD = round(1.07 * RATE_HZ)
"""The longest that a walk's first event may be held back: `max_delay_s` less one period at 8 Hz."""
MIN_STRIDE, MAX_STRIDE = round(0.65 * RATE_HZ), round(2.4 * RATE_HZ)
"""The range of stride times in walking."""

# Ratios of times.
DUE = 0.8
"""The end of a phase is expected once it has lasted this share of its usual length."""
DIP = 0.5
"""An early opening that lasts less than this share of the usual swing is the dip of mid-stance."""
MIN_STANCE, MAX_STANCE = 0.35, 0.8
"""The stance's share of the stride, from that of a stiff switch to that of a slow walker."""
STEADY, UNSTEADY = 0.07, 0.3
"""The relative spread of a phase's length in healthy gait, and in choreic gait."""
ODD_SHARE = 0.03
"""The share of a walk's phases that may have any length, as in a turn."""
LEARNING_RATE = 0.25
"""The newest phase's weight in the usual length."""

# Log odds of a walk against random edges, in nats.
MAX_LOG_ODDS = 24.0
"""The upper limit, which is high enough to last through a turn or a stumble."""
MIN_LOG_ODDS = -10.0
"""The lower limit. Random edges climb from here to 0 once in 20,000 tries, and a steady walk does
in three strides."""
SURE = 3.0
"""Odds of 20 to 1. Above this, a stride need not have the proportions of walking."""
AFTER_PAUSE = 5.0
"""The most that is kept after a pause, since fidgeting may follow."""
GLITCH_COST = 1.2
"""A phase loses this times the square of its number of glitches. So one scuff costs less than a
steady phase gains."""

SWITCH = record(
    analog_until="i8",  # the index up to which the sensor counts as analog
    ramp_run="i8",
    index="i8",  # that of the last sample that was checked
    sample="f8",
    floor="f8",
    ceiling="f8",
    scale="f8",  # the distance from floor to ceiling at which the rhythm was measured
    arrival_s="f8",
    period_s="f8",  # the input's sampling period
    contact="?",  # whether the switch is closed at this sample
    closed="?",  # the same, debounced
    pending="?",  # whether an edge waits to be confirmed
    timed="?",  # whether the start of the current phase was seen
    reported="?",  # whether that start was reported
    flipped="f8",  # the position at which the contact last changed
    edge="f8",  # the position at which the pending edge began
    since="f8",  # the position at which the phase began
    glitches="i8",
    lengths=("f8", 2),  # those of the last swing and the last stance, or 0
    usual=("f8", 2),  # their running means
    log_odds="f8",
)


@kernel
def track_input(switch: Record, force: Record, sample: float, arrival_s: float, index: int) -> None:
    """Process one sample: check it for a ramp, and note any change of the contact.

    `arrival_s` is the time of the input sample that completed this grid point.
    """
    fresh, follows = force.past.count == 1, index == switch.index + 1
    if not switch.period_s:
        switch.sample = switch.floor = switch.ceiling = sample
        switch.period_s = max(arrival_s - (index - 1) / RATE_HZ, 1 / RATE_HZ)
    elif arrival_s != switch.arrival_s and follows and not fresh:
        switch.period_s = arrival_s - switch.arrival_s
    _track_levels(switch, force, sample)
    extent, period = switch.ceiling - switch.floor or math.inf, switch.period_s * RATE_HZ
    level = (sample - switch.floor) / extent
    slope = (sample - switch.sample) / extent
    change = abs(slope) * max(period, 1.0)
    is_gradual = ROUNDING < change < JUMP and RIPPLE < level < 1 - RIPPLE
    switch.ramp_run = run_length(switch.ramp_run, is_gradual)
    if switch.ramp_run >= MIN_RAMP:
        switch.analog_until, switch.ramp_run, switch.log_odds = index + ANALOG_TIME, 0, 0.0
    flips = (level > CLOSED) != switch.contact
    is_unbroken = _survives_break(switch, index, flips) if fresh else follows
    # If only the range has moved, as it does when an ADC's last bit flickers, there is no edge.
    if not is_unbroken or (flips and change < ROUNDING):
        _reset_phase(switch, level > CLOSED)
        switch.since = switch.flipped = index
    elif flips:
        # It changed at some time between two input samples, so take the middle of their ramp.
        crossing = index - min((level - CLOSED) / slope, 1.0)
        _flip(switch, index if fresh else crossing + math.copysign((0.5 - CLOSED) * period, slope))
    switch.index, switch.sample, switch.arrival_s = index, sample, arrival_s


@kernel
def _track_levels(switch: Record, force: Record, sample: float) -> None:
    """Update the floor and ceiling. The running range lags at first, and is lost in a break."""
    if force.past.count > RANGE_WINDOW_S * RATE_HZ and force.range.high > force.range.low:
        switch.floor = force.range.low + force.offset
        switch.ceiling = force.range.high + force.offset
    elif abs(sample - switch.sample) > ROUNDING * abs(sample):
        switch.floor, switch.ceiling = min(switch.floor, sample), max(switch.ceiling, sample)
    extent = switch.ceiling - switch.floor
    if extent > MAX_RANGE_GROWTH * switch.scale:
        # The signal so far was one level and its noise. The direction of this change shows which.
        _reset_phase(switch, sample < switch.sample)
        switch.scale, switch.log_odds = extent, 0.0
    switch.scale = min(switch.scale, extent)


@kernel
def _reset_phase(switch: Record, closed: bool) -> None:
    """Set the contact's state, and forget when its phase began."""
    switch.contact = switch.closed = closed
    switch.pending = switch.timed = switch.reported = False
    switch.glitches = 0


@kernel
def _survives_break(switch: Record, index: int, flips: bool) -> bool:
    """Whether the phase goes on after a break in the signal, because the break hid no edge.

    The break must be too short to hold a phase. Also, either the contact is unchanged, or the break
    only marks the end of a long phase that the resampler took for a stuck sensor.
    """
    stuck = index - switch.flipped > FAULT_S * RATE_HZ
    return bool(index - switch.index <= FULL_HOLD and not switch.pending and (stuck or not flips))


@kernel
def _flip(switch: Record, position: float) -> None:
    """Note a change of the contact, which starts a pending edge or is a bounce within one."""
    switch.contact, switch.flipped = not switch.contact, position
    if not switch.pending:
        switch.pending, switch.edge = True, position
    elif position - switch.edge > MAX_EDGE and switch.contact != switch.closed:
        switch.edge = position
        switch.glitches += 1


@kernel
def resolve_edge(state: Record, index: int) -> None:
    """Confirm or drop the pending edge. While the sensor counts as analog, nothing is reported."""
    switch = state.switch
    held, length = index - switch.flipped, switch.edge - switch.since
    if switch.contact == switch.closed:
        if held > BOUNCE:
            switch.pending = False
            switch.glitches += 1
    elif held >= _hold_time(switch, length):
        _score_phase(switch, length)
        walking = length <= MAX_PHASE and switch.log_odds >= 0
        if switch.closed:
            if walking and not switch.reported and index >= switch.analog_until:
                _report_first_strike(state, index)
            walking &= switch.reported
        else:
            walking &= switch.log_odds > SURE or _is_stride(switch.lengths[1], switch.lengths[0])
        if index >= switch.analog_until:
            _report_edge(state, index, walking)
        switch.closed, switch.since, switch.glitches = switch.contact, switch.edge, 0
        switch.pending, switch.timed, switch.reported = False, True, walking


@kernel
def _report_first_strike(state: Record, index: int) -> None:
    """Report a walk's first strike late, at its toe off, if swing and stance make a stride."""
    switch = state.switch
    stance, swing = switch.lengths[1], switch.lengths[0]
    if _is_stride(stance, swing) and stance > swing and index - switch.since <= MAX_HELD:
        add_strike(state, switch.since, index, 1 / (1 + math.exp(-switch.log_odds)))
        switch.reported = True


@kernel
def _hold_time(switch: Record, length: float) -> float:
    """For how many samples an edge must hold, if it ends a phase of this length."""
    if not switch.reported or switch.log_odds <= GLITCH_COST * switch.glitches**2:
        return FULL_HOLD
    if length + switch.period_s * RATE_HZ > DUE * switch.usual[int(switch.closed)]:
        return QUICK_HOLD
    dip: float = DIP * switch.usual[0] if switch.closed else 0.0
    return min(max(dip, FULL_HOLD), MAX_DIP)


@kernel
def _report_edge(state: Record, index: int, walking: bool) -> None:
    """Report the edge through the cycle that the network also uses.

    Either of the two can then take over from the other in the middle of a walk.
    """
    switch, cycle = state.switch, state.cycle
    confidence = 1 / (1 + math.exp(-switch.log_odds))
    cycle.trust = TRUSTED if walking else 0
    if switch.closed:
        if cycle.phase != SWING:
            add_toe_off(state, switch.edge, index, confidence)
    elif not walking:
        enter_phase(cycle, STANCE, switch.edge)
    elif cycle.phase != STANCE or switch.edge - cycle.since > FULL_HOLD:
        if index - cycle.since > MAX_HELD:
            cycle.held_confidence = 0.0
        add_strike(state, switch.edge, index, confidence)


@kernel
def _score_phase(switch: Record, length: float) -> None:
    """Update the log odds and the usual length with the phase that has just ended."""
    kind = int(switch.closed)
    last, usual = switch.lengths[kind], switch.usual[kind]
    log_odds = switch.log_odds - GLITCH_COST * switch.glitches**2
    if not switch.timed or length > MAX_PHASE:
        log_odds = min(log_odds, AFTER_PAUSE)
        switch.lengths[0] = switch.lengths[1] = 0.0
    else:
        if last:
            period = switch.period_s * RATE_HZ
            steady = _density(length, last, STEADY, period)
            walking = (steady + _density(length, usual, UNSTEADY, period)) / 2
            # Random edges leave exponential lengths, whose logarithm's density is at most 1/e.
            log_odds += math.log(ODD_SHARE + (1 - ODD_SHARE) * walking * math.e)
        switch.lengths[kind] = length
        weight = LEARNING_RATE if last and log_odds > SURE else 1.0
        switch.usual[kind] += (length - usual) * weight
    switch.log_odds = min(max(log_odds, MIN_LOG_ODDS), MAX_LOG_ODDS)


@kernel
def _density(length: float, expected: float, spread: float, period: float) -> float:
    """The normal density of a length's logarithm, around that of the expected length.

    The variance includes the sampling error at both ends of both phases.
    """
    variance = spread**2 + (period / expected) ** 2 / 3
    deviation = math.log(max(length, 1.0) / expected)
    return math.exp(-(deviation**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


@kernel
def _is_stride(stance: float, swing: float) -> bool:
    stride = stance + swing
    return MIN_STRIDE < stride < MAX_STRIDE and MIN_STANCE < stance / stride < MAX_STANCE
