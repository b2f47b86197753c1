"""Foot strikes from Desai and Kapadia's shapelets, with a learnt frame in place of their rule.

The classifier of `desai` says which windows hold a strike. In each of those, a small network
estimates the strike's age, from where each shapelet matched best and from the foot's speed. The
estimates of successive windows are averaged, and the strike is reported 70 ms after it happened.
"""

import math

import numpy as np

from streamgait.detectors.base import STRIKE, checked_layers, report
from streamgait.detectors.papers.desai import (
    DESAI_FIELDS,
    MAX_SHAPELETS,
    MIN_STRIDE,
    VELOCITIES,
    WINDOW,
    DesaiDetector,
    score_next_window,
)
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.perceptron import MAX_UNITS, Layers, forward
from streamgait.models import Model
from streamgait.samples import Floats

SLOW_MM_S = 300.0
"""Speeds above this are compressed, since a landing shows in the last, slow part of a movement."""
MIN_AGE, MAX_AGE = 3, 11
"""The range of ages, in frames, that a strike has in the paper's windows. The network can estimate
only those."""
MIN_SCORE = -0.25
"""The classifier's score above which the network is run. It is below 0 because the network must
agree as well, so a doubtful window may be tried."""
REPORT_AGE = 7.0
"""A strike is reported at this age, in frames. By then five windows have held it."""
MIN_WINDOWS, MAX_DISAGREEMENT = 3, 3.0
"""A strike needs estimates from MIN_WINDOWS windows, each within MAX_DISAGREEMENT frames of the
mean of those before it."""


def _layers(model: Model) -> Layers:
    return checked_layers(model, WINDOW + len(model.arrays["shapelets"]), 1)


@kernel
def _scan(
    states: Records,
    ring: Floats,
    start: int,
    stop: int,
    shapelets: Records,
    scales: Floats,
    weights: Floats,
    distance: int,
    layers: Layers,
) -> int:
    state: Record = states[0]
    foot = state.foot
    state.findings.count = 0
    for index in range(start, stop):
        score = score_next_window(states, ring, index, shapelets, scales, weights, distance)
        for at in range(VELOCITIES):
            for frame in range(WINDOW - 1):
                foot[frame, at] = foot[frame + 1, at]
            foot[-1, at] = state.kinematics.velocities_mm_s[at]
        if score > MIN_SCORE:
            write_features(foot, state.features[: 3 * len(shapelets)], state.inputs)
            forward(state.inputs, layers, state.age, state.scratch)
            if MIN_AGE <= state.age[0] <= MAX_AGE:
                _add_estimate(state, index - state.age[0], score)
        if state.estimates >= MIN_WINDOWS and index - state.position >= REPORT_AGE:
            confidence = math.tanh(state.score - MIN_SCORE)
            report(state.findings, STRIKE, np.rint(state.position), index, confidence)
            state.strike_from, state.estimates = index + MIN_STRIDE, 0
    count: int = state.findings.count
    return count


@kernel
def _add_estimate(state: Record, position: float, score: float) -> None:
    """Average in one window's estimate, or start again from it if it disagrees with the mean."""
    agrees = abs(position - state.position) <= MAX_DISAGREEMENT
    state.estimates = state.estimates + 1 if agrees else 1
    state.position += (position - state.position) / state.estimates
    state.score += (score - state.score) / state.estimates


@kernel
def write_features(foot: Floats, features: Floats, inputs: Floats) -> None:
    """Write the network's inputs: the foot's speed in each frame, then where each shapelet matched.

    The speed is the heel's, or the toe's if that is slower. So a toe walker's landing looks like
    the heel strikes in the training data. Forward velocities are relative to those at the window's
    end, which removes a treadmill belt's speed.
    """
    for frame in range(WINDOW):
        heel_mm_s = math.hypot(foot[frame, 0] - foot[-1, 0], foot[frame, 1])
        toe_mm_s = math.hypot(foot[frame, 2] - foot[-1, 2], foot[frame, 3])
        inputs[frame] = math.asinh(min(heel_mm_s, toe_mm_s) / SLOW_MM_S)
    for shapelet in range(len(features) // 3):
        inputs[WINDOW + shapelet] = features[3 * shapelet + 1]


class ShapeletDetector(DesaiDetector):
    """Finds foot strikes in marker data with shapelets, and times them with a small network."""

    bundled_model, warm_up_s = "shapelets", 3.0
    scan_kernel = staticmethod(_scan)
    layout = record(
        **DESAI_FIELDS,
        foot=("f8", (WINDOW, VELOCITIES)),
        inputs=("f4", WINDOW + MAX_SHAPELETS),
        scratch=("f4", (2, MAX_UNITS)),
        age=("f4", 1),
        estimates="i8",  # how many windows agree on a strike
        position="f8",  # the mean of their estimates
        score="f8",  # the mean of their classifier scores
    )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.parameters = *self.classifier, model.prepared("layers", _layers)
