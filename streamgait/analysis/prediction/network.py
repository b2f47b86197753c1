"""Follows one foot's signal with a network, up to the moment at which its strike is near enough.

What the networks that look ahead see: a detector's signals, and for markers their heights.

The outputs of a network that looks ahead, and how they are read.

The first group of logits says when the foot lands: not soon, or in one of BINS samples. The second
says where it is in its stride: nowhere, since nobody walks, or at one of PHASES points. The last
output is the logarithm of the strides a second.
"""

import math
from functools import cache

import numpy as np

from streamgait.detectors import markers
from streamgait.detectors.imu import features as inertial
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import normalise
from streamgait.kernels.recurrent import MEMORY, Stack, advance
from streamgait.kernels.vectors import squashed
from streamgait.models import Model, files, load_model
from streamgait.samples import Floats

RATE_HZ = 100.0
STEP = 2
"""Samples that the network takes at once."""
BINS, PAST = 36, 6
"""From 60 ms ago to 300 ms ahead, which leaves room around a forecast of 0 or 200 ms."""
PHASES = 25
PHASES_AT = 1 + BINS
PACE_AT = PHASES_AT + 1 + PHASES
OUTPUTS = PACE_AT + 1
PACES_HZ = (0.3, 2.2)
"""The fewest and most strides a second, of a walk that is no pause and of a sprint."""


@kernel
def to_probabilities(outputs: Floats) -> None:
    normalise(outputs[:PHASES_AT])
    normalise(outputs[PHASES_AT:PACE_AT])


@kernel
def landing(outputs: Floats, share: float) -> float:
    """In how many samples the foot has landed with this probability, or the end of sight."""
    for at in range(BINS):
        if share < outputs[1 + at]:
            return float(at - PAST + share / outputs[1 + at])
        share -= outputs[1 + at]
    return BINS - PAST


@kernel
def phase(outputs: Floats) -> float:
    """As a share of the stride: the mean on the circle."""
    along = across = 0.0
    for at in range(PHASES):
        chance, angle = outputs[PHASES_AT + 1 + at], math.tau * at / PHASES
        along, across = along + chance * math.cos(angle), across + chance * math.sin(angle)
    return math.atan2(across, along) / math.tau % 1


@kernel
def pace_hz(outputs: Floats) -> float:
    return min(max(math.exp(outputs[PACE_AT]), PACES_HZ[0]), PACES_HZ[1])


SIGNALS = {"imu": inertial.SIGNALS, "markers": markers.SIGNALS + 4}
FLOOR_RISE_MM_S = 15.0
"""A marker's floor is its lowest point so far, and creeps up so as to follow a slope."""

MARKERS = record(foot=markers.FOOT, floors=("f8", 2), before=("f8", (2, 2)))
SENSES = {"imu": inertial.INERTIAL, "markers": MARKERS}


@kernel
def see_imu(sense: Record, sample: Floats, signals: Floats) -> None:
    inertial.observe(sense, sample, len(sample) >= 6, signals)


@kernel
def see_markers(sense: Record, sample: Floats, signals: Floats) -> None:
    """Without a heel marker, its signals are zero."""
    is_first = sense.foot.past.count == 0
    markers.observe(sense.foot, sample)
    for at in range(markers.SIGNALS):
        signals[at] = sense.foot.signals[at]
    for marker in range(len(sample) // 3):
        x, y, z = sample[3 * marker], sample[3 * marker + 1], sample[3 * marker + 2]
        before, own = sense.before[marker], signals[markers.SIGNALS + 2 * marker :]
        floor = z if is_first else min(z, sense.floors[marker] + FLOOR_RISE_MM_S / RATE_HZ)
        speed = 0.0 if is_first else np.hypot(x - before[0], y - before[1]) * RATE_HZ
        own[0], own[1] = squashed(z - floor, 50.0), squashed(speed, 3000.0)  # mm and mm/s
        sense.floors[marker], before[0], before[1] = floor, x, y


def features(sensor: str, signal: Floats) -> Floats:
    """A network's inputs for a signal on its grid, a row for each of its steps."""
    rows = np.zeros((len(signal), SIGNALS[sensor]), np.float32)
    trace = _trace_imu if sensor == "imu" else _trace_markers
    trace(np.zeros(1, SENSES[sensor]), np.ascontiguousarray(signal, float), rows)
    return rows[: len(rows) // STEP * STEP].reshape(-1, STEP * SIGNALS[sensor])


@kernel
def _trace_imu(senses: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        see_imu(senses[0], signal[index], rows[index])


@kernel
def _trace_markers(senses: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        see_markers(senses[0], signal[index], rows[index])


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
        to_probabilities(seen)
        _steer(state, seen)
        if 1 - seen[0] > (LIKELY if index < state.walks_until else SURE):
            until = landing(seen, 0.5)
            is_due = until <= state.lead + STEP / 2 and index + until >= state.free_from
    state.has_phase &= index < state.walks_until
    phases[index & (len(phases) - 1)] = state.phase if state.has_phase else -1.0
    return is_due


@kernel
def _steer(state: Record, seen: Floats) -> None:
    wanted, pace = phase(seen), pace_hz(seen) / RATE_HZ
    state.has_phase &= seen[PHASES_AT] < STOPPED
    if not state.has_phase:
        state.phase = wanted
    behind = (wanted - state.phase + 0.5) % 1 - 0.5
    state.speed = min(max(pace + behind / (CATCH_UP_S * RATE_HZ), 0.0), FASTEST * pace)
