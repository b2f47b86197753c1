"""Foot strikes by the method of Desai and Kapadia.

Windows of 15 frames of heel velocity and hip, knee and ankle angles go through a random dilated
shapelet transform and a ridge classifier. In a window that holds a strike, a rule picks the frame:
the first fall of the heel's velocity after three or more rises. If the recording has no joint
angles, sagittal ones are computed from the leg's markers.

Deviations: each channel is divided by its spread in training, so that no unit outweighs the rest.
The heel's velocity is signed, positive backwards, and the frame is moved by the rule's median error
in training. Every frame ends a window, and a strike needs two positive windows in a row.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamgait.channels import ANGLES, Channel, Side, has_quantities, vector
from streamgait.detectors.base import FINDINGS, STRIKE, Detector, report
from streamgait.kernels.filters import run_length
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.shapelets import (
    CHANNELS,
    DISTANCES,
    MAX_LENGTH,
    SHAPELET,
    WORKSPACE,
    transform,
)
from streamgait.kernels.vectors import Vector, dot, load, plus, scaled, store, unit
from streamgait.models import Model
from streamgait.samples import Floats

_FOOT, _LEG = vector("toe", "heel"), vector("toe", "heel", "ankle", "knee")
INPUTS = ((*_FOOT, *ANGLES), (*_LEG, *vector("asis", "psis")), (*_LEG, *vector("hip")))
"""The sets of quantities that the kinematics can be computed from, in order of preference. Kernels
tell the sets apart by their lengths, which are 9, 18 and 15."""

VELOCITIES = 4
KINEMATICS = record(
    seen="?",
    markers=("f8", (2, 3)),  # heel and toe
    heading=("f8", 3),
    velocities_mm_s=("f8", VELOCITIES),  # the heel's forwards and upwards, then the toe's
    angles_deg=("f8", 3),  # flexion of hip and knee, and dorsiflexion of the ankle
)


@kernel
def track_kinematics(state: Record, frame: Floats, width: int, rate_hz: float) -> None:
    """Update the sagittal velocities and joint angles from one frame.

    `frame` holds the quantities of the entry of INPUTS whose length is `width`.
    """
    toe, heel = load(frame, 0), load(frame, 3)
    if not state.seen:
        state.seen = True
        store(state.markers[0], heel)
        store(state.markers[1], toe)
    foot = plus(toe, heel, -1.0)
    heading = plus(scaled(load(state.heading, 0), 0.97), (foot[0], foot[1], 0.0), 1.0)
    forward = unit(heading)
    for at, marker in enumerate((heel, toe)):
        velocity = scaled(plus(marker, load(state.markers[at], 0), -1.0), rate_hz)
        state.velocities_mm_s[2 * at] = dot(velocity, forward)
        state.velocities_mm_s[2 * at + 1] = velocity[2]
        store(state.markers[at], marker)
    store(state.heading, heading)
    if width == 9:
        store(state.angles_deg, load(frame, 6))
        return

    ankle, knee, hip, tilt = load(frame, 6), load(frame, 9), load(frame, 12), 0.0
    if width == 18:
        # The hip joint lies a quarter of the pelvis's depth behind its front, and half below.
        pelvis = plus(hip, load(frame, 15), -1.0)
        hip = plus(plus(hip, pelvis, -0.25), (0.0, 0.0, -math.sqrt(dot(pelvis, pelvis))), 0.5)
        tilt = 90 - _angle_deg(pelvis, forward)
    thigh = _angle_deg(plus(knee, hip, -1.0), forward)
    shank = _angle_deg(plus(ankle, knee, -1.0), forward)
    store(state.angles_deg, (thigh + tilt, thigh - shank, _angle_deg(foot, forward) - shank - 90))


@kernel
def _angle_deg(segment: Vector, forward: Vector) -> float:
    """How many degrees a segment has swung forwards from hanging straight down."""
    return math.degrees(math.atan2(dot(segment, forward), -segment[2]))


RATE_HZ = 100.0
WINDOW = 15
MAX_SHAPELETS = 128
MIN_STRIDE = 50
CHANNEL_NAMES = ("heel velocity", "hip", "knee", "ankle")

MIN_RANGE_MM_S = 150.0
"""A window is skipped if the heel's velocity varies by less. Once normalised, it is all noise."""

Classifier = tuple[Records, Floats, Floats, int]
"""Shapelets, channel scales, ridge weights with the intercept last, and the distance."""
DESAI_FIELDS = {
    "findings": FINDINGS,
    "kinematics": KINEMATICS,
    "workspace": WORKSPACE,
    "window": ("f8", (WINDOW, CHANNELS)),
    "features": ("f8", 3 * MAX_SHAPELETS),
    "frames": "i8",
    "votes": "i8",
    "strike_from": "i8",
}


def shapelet_table(values: Floats, settings: Floats) -> Records:
    """Build the records that the shapelet transform takes.

    `settings` has a row for each shapelet: its length, dilation, whether it is normalised, and
    threshold.
    """
    table = np.zeros(len(values), SHAPELET)
    table["values"] = values
    table["length"], table["dilation"], table["normalised"], table["threshold"] = settings.T
    return table


def _classifier(model: Model) -> Classifier:
    values = model.array("shapelets", None, MAX_LENGTH, CHANNELS)
    settings = model.array("settings", len(values), 4)
    length, dilation = settings[:, 0], settings[:, 1]
    fit = (length >= 2) & (dilation >= 1) & ((length - 1) * dilation < WINDOW)
    all_fit = bool(fit.all()) and len(values) <= MAX_SHAPELETS
    model.expect(all_fit, "its shapelets do not fit the window")
    model.expect(model.rate_hz == RATE_HZ, f"its rate is not {RATE_HZ:g} Hz")
    model.expect(model.parameters.get("distance") in DISTANCES, "its distance is unknown")
    return (
        shapelet_table(values, settings),
        model.array("scales", CHANNELS),
        model.array("weights", 3 * len(values) + 1),
        DISTANCES.index(model.parameters["distance"]),
    )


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
    offset: float,
) -> int:
    state: Record = states[0]
    state.findings.count = 0
    for index in range(start, stop):
        score = score_next_window(states, ring, index, shapelets, scales, weights, distance)
        picked = first_fall(state.window[:, 0])
        if state.votes >= 2 and picked >= 0:
            position = index - (WINDOW - 1 - picked) + offset
            report(state.findings, STRIKE, position, index, math.tanh(score))
            state.strike_from = index + MIN_STRIDE
    count: int = state.findings.count
    return count


@kernel
def score_next_window(
    states: Records,
    ring: Floats,
    index: int,
    shapelets: Records,
    scales: Floats,
    weights: Floats,
    distance: int,
) -> float:
    """Move the window on to this frame, count its vote, and return the classifier's score.

    The score is minus infinity if the window is not full, follows a strike too soon, or hardly
    varies.
    """
    state: Record = states[0]
    window, score = state.window, -np.inf
    for frame in range(WINDOW - 1):
        for channel in range(CHANNELS):
            window[frame, channel] = window[frame + 1, channel]
    _observe(state.kinematics, ring[index & (len(ring) - 1)], ring.shape[1] - 1, window[-1])
    for channel in range(CHANNELS):
        window[-1, channel] /= scales[channel]
    state.frames += 1
    moves = _velocity_range(window) * scales[0] >= MIN_RANGE_MM_S
    if state.frames >= WINDOW and index >= state.strike_from and moves:
        score = _score(states, window, shapelets, weights, distance)
    state.votes = run_length(state.votes, score > 0)
    return score


@kernel
def first_fall(velocity: Floats) -> int:
    """The frame at which three or more rises in a row turn into a fall, or -1."""
    rises = 0
    for frame in range(len(velocity) - 1):
        if velocity[frame + 1] < velocity[frame] and rises >= 3:
            return frame
        rises = run_length(rises, velocity[frame + 1] > velocity[frame])
    return -1


@kernel
def _velocity_range(window: Floats) -> float:
    lowest, highest = np.inf, -np.inf
    for frame in range(WINDOW):
        lowest, highest = min(lowest, window[frame, 0]), max(highest, window[frame, 0])
    return highest - lowest


@kernel
def _score(
    states: Records, window: Floats, shapelets: Records, weights: Floats, distance: int
) -> float:
    state: Record = states[0]
    transform(window, shapelets, distance, state.workspace, state.features)
    score: float = weights[-1]
    for feature in range(len(weights) - 1):
        score += weights[feature] * state.features[feature]
    return score


@kernel
def _observe(state: Record, frame: Floats, width: int, channels: Floats) -> None:
    track_kinematics(state, frame, width, RATE_HZ)
    channels[0] = -state.velocities_mm_s[0]
    for joint in range(3):
        channels[1 + joint] = state.angles_deg[joint]


@kernel
def _trace(states: Records, signal: Floats, channels: Floats) -> None:
    for row in range(len(signal)):
        _observe(states[0]["kinematics"], signal[row], signal.shape[1], channels[row])
        for at in range(VELOCITIES):
            channels[row, CHANNELS + at] = states[0]["kinematics"].velocities_mm_s[at]


class DesaiDetector(Detector):
    """Finds foot strikes in marker data, with Desai and Kapadia's shapelet classifier and rule."""

    inputs = INPUTS[0]
    bridge_s = 0.105
    bundled_model, warm_up_s = "desai", 4.0
    scan_kernel: ClassVar["staticmethod[..., int]"] = staticmethod(_scan)
    layout = record(**DESAI_FIELDS)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.classifier = model.prepared("classifier", _classifier)
        self.parameters = *self.classifier, model.number("frame_offset")

    @classmethod
    def inputs_among(cls, channels: Sequence[Channel], side: Side) -> tuple[str, ...] | None:
        return next((names for names in INPUTS if has_quantities(channels, side, names)), None)

    def score(self, window: Floats) -> float:
        """The classifier's decision value for one scaled window, positive if it holds a strike."""
        shapelets, _, weights, distance = self.classifier
        return _score(self.state, window, shapelets, weights, distance)

    @classmethod
    def channels_of(cls, signal: Floats) -> Floats:
        """The four unscaled channels of an unbroken signal on the model's grid."""
        return cls.trace(signal)[:, :CHANNELS]

    @staticmethod
    def trace(signal: Floats) -> Floats:
        """For each frame, the four unscaled channels, then the heel's and toe's velocities."""
        channels = np.empty((len(signal), CHANNELS + VELOCITIES))
        _trace(np.zeros(1, DesaiDetector.layout), signal, channels)
        return channels
