"""The inputs, outputs and kernels of the networks that give a foot's phase and its coming strike.

A network sees the detector's signals, and for markers also their heights and speeds. The scan
kernels run it along one foot's signal, up to the sample at which a forecast is due.

Its outputs are in three groups. The first group of logits says when the foot lands: not soon, or in
one of BINS samples. The second says where it is in its stride: nowhere, since nobody walks, or at
one of PHASES points. The last output is the logarithm of the strides a second.
"""

import math
from functools import cache

import numpy as np

from streamgait.detectors import markers
from streamgait.detectors.imu import features as inertial
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import softmax
from streamgait.kernels.recurrent import MEMORY, Stack, advance
from streamgait.kernels.vectors import squashed
from streamgait.models import Model, files, load_model
from streamgait.samples import Floats

RATE_HZ = 100.0
STEP = 2
"""The number of samples that the network takes at once."""
BINS, PAST = 36, 6
"""The samples at which a strike can be placed, and how many of them are past. They run from 60 ms
ago to 300 ms ahead, which leaves room around a forecast of 0 or 200 ms."""
PHASES = 25
PHASES_AT = 1 + BINS
PACE_AT = PHASES_AT + 1 + PHASES
OUTPUTS = PACE_AT + 1
PACES_HZ = (0.3, 2.2)
"""The fewest and the most strides a second: those of the slowest walk, and of a sprint."""


@kernel
def to_probabilities(outputs: Floats) -> None:
    softmax(outputs[:PHASES_AT])
    softmax(outputs[PHASES_AT:PACE_AT])


@kernel
def samples_to_strike(outputs: Floats, share: float) -> float:
    """In how many samples the foot will have landed with probability `share`, up to the horizon."""
    for at in range(BINS):
        if share < outputs[1 + at]:
            return float(at - PAST + share / outputs[1 + at])
        share -= outputs[1 + at]
    return BINS - PAST


@kernel
def phase(outputs: Floats) -> float:
    """The phase as a share of the stride: the circular mean of the network's distribution."""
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
HISTORIES = {"imu": inertial.INERTIAL, "markers": MARKERS}


@kernel
def imu_inputs(history: Record, sample: Floats, signals: Floats) -> None:
    inertial.observe(history, sample, len(sample) >= 6, signals)


@kernel
def marker_inputs(history: Record, sample: Floats, signals: Floats) -> None:
    """Write the network's inputs for one sample. Without a heel marker, the heel's are zero."""
    is_first = history.foot.past.count == 0
    markers.observe(history.foot, sample)
    for at in range(markers.SIGNALS):
        signals[at] = history.foot.signals[at]
    for marker in range(len(sample) // 3):
        x, y, z = sample[3 * marker], sample[3 * marker + 1], sample[3 * marker + 2]
        before, own = history.before[marker], signals[markers.SIGNALS + 2 * marker :]
        floor = z if is_first else min(z, history.floors[marker] + FLOOR_RISE_MM_S / RATE_HZ)
        speed = 0.0 if is_first else np.hypot(x - before[0], y - before[1]) * RATE_HZ
        own[0], own[1] = squashed(z - floor, 50.0), squashed(speed, 3000.0)  # mm and mm/s
        history.floors[marker], before[0], before[1] = floor, x, y


def features(sensor: str, signal: Floats) -> Floats:
    """A network's inputs for a signal on its grid, a row for each of its steps."""
    rows = np.zeros((len(signal), SIGNALS[sensor]), np.float32)
    trace = _trace_imu if sensor == "imu" else _trace_markers
    trace(np.zeros(1, HISTORIES[sensor]), np.ascontiguousarray(signal, float), rows)
    return rows[: len(rows) // STEP * STEP].reshape(-1, STEP * SIGNALS[sensor])


@kernel
def _trace_imu(histories: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        imu_inputs(histories[0], signal[index], rows[index])


@kernel
def _trace_markers(histories: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        marker_inputs(histories[0], signal[index], rows[index])


LIKELY, SURE = 0.8, 0.95
"""The probability of a strike that a forecast needs: within a walk, and after standing."""
CATCH_UP_S = 0.05
"""The reported phase never jumps. It runs faster or slower, to meet the network's in this time."""
MAX_SPEEDUP = 3.0
"""The most that the phase speeds up, as a multiple of its usual pace."""
STOPPED = 0.9
"""The probability that nobody walks, at which the phase ends."""

LAYOUTS = {
    sensor: record(
        memory=MEMORY,
        inputs=("f4", STEP * SIGNALS[sensor]),
        history=HISTORIES[sensor],
        count="i8",
        lead="f8",  # how far ahead a strike is forecast; in samples, like all times here
        next_from="f8",  # the earliest grid position of the next strike to forecast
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
        imu_inputs(state.history, ring[index & (len(ring) - 1)], state.inputs[_slot(state) :])
        if _advance_sample(state, index, stack, phases):
            return index
    return stop


@kernel
def scan_markers(
    states: Records, ring: Floats, start: int, stop: int, stack: Stack, phases: Floats
) -> int:
    state: Record = states[0]
    for index in range(start, stop):
        marker_inputs(state.history, ring[index & (len(ring) - 1)], state.inputs[_slot(state) :])
        if _advance_sample(state, index, stack, phases):
            return index
    return stop


@kernel
def _slot(state: Record) -> int:
    """Where among a step's inputs the next sample's signals go."""
    return int(state.count % STEP * len(state.inputs) // STEP)


@kernel
def _advance_sample(state: Record, index: int, stack: Stack, phases: Floats) -> bool:
    """Advance by one sample and store its phase, or -1 for none. True if a forecast is due."""
    state.count += 1
    state.phase = (state.phase + state.speed) % 1
    is_due = False
    if state.count % STEP == 0:
        advance(state.memory, state.inputs[:], stack)
        outputs = state.memory.sums[:OUTPUTS]
        to_probabilities(outputs)
        _steer(state, outputs)
        if 1 - outputs[0] > (LIKELY if index < state.walks_until else SURE):
            until = samples_to_strike(outputs, 0.5)
            is_due = until <= state.lead + STEP / 2 and index + until >= state.next_from
    state.has_phase &= index < state.walks_until
    phases[index & (len(phases) - 1)] = state.phase if state.has_phase else -1.0
    return is_due


@kernel
def _steer(state: Record, outputs: Floats) -> None:
    """Set the speed of the reported phase, so that it approaches the network's."""
    wanted, pace = phase(outputs), pace_hz(outputs) / RATE_HZ
    state.has_phase &= outputs[PHASES_AT] < STOPPED
    if not state.has_phase:
        state.phase = wanted
    behind = (wanted - state.phase + 0.5) % 1 - 0.5
    state.speed = min(max(pace + behind / (CATCH_UP_S * RATE_HZ), 0.0), MAX_SPEEDUP * pace)
