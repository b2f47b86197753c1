"""Follows one foot's signal with a network, up to the moment at which its strike is near enough."""

from functools import cache

from streamgait.ahead import outlook
from streamgait.ahead.outlook import OUTPUTS, PHASES_AT, RATE_HZ, STEP
from streamgait.ahead.signals import SENSES, SIGNALS, see_imu, see_markers
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.recurrent import MEMORY, Stack, advance
from streamgait.models import Model, files, load_model
from streamgait.samples import Floats

LIKELY, SURE = 0.8, 0.95
"""The probability that a forecast needs within a walk, and for a foot that has stood so far."""
CATCH_UP_S = 0.05
"""The phase runs faster or slower, so as to meet the network's within so long. It never jumps."""
FASTEST = 3.0
"""As a multiple of its usual pace."""
STOPPED = 0.9
"""The probability that nobody walks, at which the phase ends."""

LAYOUTS = {
    sensor: record(
        memory=MEMORY,
        inputs=("f4", STEP * SIGNALS[sensor]),
        sense=SENSES[sensor],
        count="i8",
        lead="f8",  # in samples, as all times here: how far ahead a strike is told
        free_from="f8",  # where on the grid the next one may lie
        walks_until="f8",
        phase="f8",
        speed="f8",  # of the phase, for each sample
        has_phase="?",
    )
    for sensor in SIGNALS
}


@cache
def bundled_network(sensor: str) -> Model:
    return load_model(files.BUNDLED / "parts" / f"ahead-{sensor}.npz")


@kernel
def scan_imu(
    states: Records, ring: Floats, start: int, stop: int, stack: Stack, phases: Floats
) -> int:
    """Take the ring's samples, and write each one's phase to the same slot of `phases`.

    Returns the index at which a forecast is due, or else `stop`.
    """
    state: Record = states[0]
    for index in range(start, stop):
        see_imu(state.sense, ring[index & (len(ring) - 1)], state.inputs[_slot(state) :])
        if _follow(state, index, stack, phases):
            return index
    return stop


@kernel
def scan_markers(
    states: Records, ring: Floats, start: int, stop: int, stack: Stack, phases: Floats
) -> int:
    state: Record = states[0]
    for index in range(start, stop):
        see_markers(state.sense, ring[index & (len(ring) - 1)], state.inputs[_slot(state) :])
        if _follow(state, index, stack, phases):
            return index
    return stop


@kernel
def _slot(state: Record) -> int:
    """Where among a step's inputs the next sample's signals go."""
    return int(state.count % STEP * len(state.inputs) // STEP)


@kernel
def _follow(state: Record, index: int, stack: Stack, phases: Floats) -> bool:
    state.count += 1
    state.phase = (state.phase + state.speed) % 1
    is_due = False
    if state.count % STEP == 0:
        advance(state.memory, state.inputs[:], stack)
        seen = state.memory.sums[:OUTPUTS]
        outlook.to_probabilities(seen)
        _steer(state, seen)
        if 1 - seen[0] > (LIKELY if index < state.walks_until else SURE):
            landing = outlook.landing(seen, 0.5)
            is_due = landing <= state.lead + STEP / 2 and index + landing >= state.free_from
    state.has_phase &= index < state.walks_until
    phases[index & (len(phases) - 1)] = state.phase if state.has_phase else -1.0
    return is_due


@kernel
def _steer(state: Record, seen: Floats) -> None:
    wanted, pace = outlook.phase(seen), outlook.pace_hz(seen) / RATE_HZ
    state.has_phase &= seen[PHASES_AT] < STOPPED
    if not state.has_phase:
        state.phase = wanted
    behind = (wanted - state.phase + 0.5) % 1 - 0.5
    state.speed = min(max(pace + behind / (CATCH_UP_S * RATE_HZ), 0.0), FASTEST * pace)
