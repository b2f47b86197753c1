"""Heel strikes by the method of Pant and Krishnan.

J. K. Pant and S. Krishnan, "Foot gait time series estimation based on support vector machine",
2014: two-level block means over a centred window, an RBF support vector machine on every sample,
dilation, and shrinking each pulse to its centre.

Deviations: the window has 400 samples, since the paper's 401 do not divide into its blocks. The
paper names no scaling; the force is scaled by its running range. As that also scales up sway and
noise, the first strikes of a walk must have the outline of a step.
"""

import math

import numpy as np

from streamgait.detectors.base import FINDINGS, STRIKE, Detector, report
from streamgait.detectors.insole.features import (
    FORCE,
    RATE_HZ,
    is_noise,
    matches_last_walk,
    observe,
    span,
)
from streamgait.kernels.filters import PULSE, block_edges, block_means, mean_between, pulse_centre
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.svm import distance, pack_rbf, rbf_steepness, rbf_sum
from streamgait.models import Model
from streamgait.samples import Floats, Integers

EDGES = block_edges((7, 25), (10, 5), (7, 25))
"""The paper's two levels of blocks: 5 samples each around the centre, and 25 on either side."""
FEATURE_COUNT = len(EDGES) - 1
HALF_WINDOW = 200
DILATION_SAMPLES = 40
EROSION_SAMPLES = 360
MAX_DELAY_S = (HALF_WINDOW + DILATION_SAMPLES + EROSION_SAMPLES + 1) / RATE_HZ
MAX_STRIDE = round(3 * RATE_HZ)
"""After this many samples without a strike, the next one starts a new walk."""


def _machine(model: Model) -> tuple[Floats, float, float, float]:
    """A model's packed machine, gamma, intercept and steepness, as `_scan` takes them."""
    model.expect(model.rate_hz == RATE_HZ, f"its rate is not {RATE_HZ:g} Hz")
    vectors = model.array("support_vectors", None, FEATURE_COUNT)
    parts = vectors, model.array("coefficients", len(vectors)), model.number("gamma")
    return pack_rbf(*parts), parts[2], model.number("intercept"), rbf_steepness(*parts)


@kernel
def _scan(
    states: Records,
    ring: Floats,
    start: int,
    stop: int,
    machine: Floats,
    gamma: float,
    intercept: float,
    steepness: float,
) -> int:
    state: Record = states[0]
    force = state.force
    state.findings.count = 0
    for index in range(start, stop):
        observe(force, ring[index & (len(ring) - 1), 0])
        if force.past.count < 2 * HALF_WINDOW:
            continue
        _write_features(force, state.features)
        # Skip the machine if the features have moved too little for its score to turn positive.
        if not state.score + steepness * distance(state.features, state.scored) < 0:
            state.score = rbf_sum(state.features, machine, gamma) + intercept
            for block in range(FEATURE_COUNT):
                state.scored[block] = state.features[block]
        middle = index - HALF_WINDOW
        centre = pulse_centre(state.pulse, middle, state.score, DILATION_SAMPLES, EROSION_SAMPLES)
        if centre < 0 or is_noise(force):
            continue
        if centre - state.last > MAX_STRIDE:
            state.steps = 0
        familiar = matches_last_walk(force, state.walking_span)
        if _is_step(force, index - centre, state.steps >= 2 or familiar):
            state.last, state.steps = centre, state.steps + 1
            if state.steps > 2:
                state.walking_span = span(force)
            report(state.findings, STRIKE, centre, index, math.tanh(state.pulse.strength))
    count: int = state.findings.count
    return count


@kernel
def _is_step(force: Record, lag: int, walking: bool) -> bool:
    """Whether a level swing, an abrupt rise and a loaded stance meet `lag` samples ago.

    Within a walk, the loaded stance is enough.
    """
    past, extent = force.past, span(force)
    floor = mean_between(past, lag + 3, lag + 15)
    load = mean_between(past, lag - 105, lag - 15) - floor
    if walking:
        return load > 0.2 * extent
    unevenness = 0.0
    for before in range(15, 75, 12):
        unevenness += abs(mean_between(past, lag + before, lag + before + 12) - floor)
    rise = mean_between(past, lag - 36, lag - 24) - floor
    low = floor - force.range.low < 0.2 * extent
    return bool(low and load > 0.4 * extent and rise - unevenness > 0.3 * extent)


@kernel
def _write_features(force: Record, features: Floats) -> None:
    block_means(force.past, EDGES, force.range.low, span(force), features)
    for block in range(FEATURE_COUNT):
        features[block] = min(max(features[block], -0.5), 1.5)


@kernel
def _trace(states: Records, signal: Floats, indices: Integers, matrix: Floats) -> None:
    force: Record = states[0]["force"]
    for row in range(len(indices)):
        while force.past.count <= indices[row]:
            observe(force, signal[force.past.count, 0])
        _write_features(force, matrix[row])


class PantDetector(Detector):
    """Finds heel strikes in one foot's force, with Pant and Krishnan's support vector machine."""

    inputs = ("force",)
    bundled_model, warm_up_s = "pant2014", 1.0
    scan_kernel = staticmethod(_scan)
    layout = record(
        findings=FINDINGS,
        force=FORCE,
        pulse=PULSE,
        last="i8",  # the index of the last strike
        steps="i8",  # how many strikes the current walk has had
        walking_span="f8",  # the width of the range in the last established walk
        features=("f4", FEATURE_COUNT),
        scored=("f4", FEATURE_COUNT),  # the features from which `score` was computed
        score="f8",
    )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.parameters = model.prepared("machine", _machine)

    @classmethod
    def features(cls, signal: Floats, indices: Integers) -> Floats:
        """The block means of the windows that end at these ascending indices."""
        matrix = np.zeros((len(indices), FEATURE_COUNT), np.float32)
        _trace(np.zeros(1, cls.layout), signal, indices, matrix)
        return matrix
