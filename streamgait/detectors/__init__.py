"""Samples to heel strikes and toe offs, and which detector suits which channels."""

from collections.abc import Sequence

from streamgait.channels import Channel, Side
from streamgait.detectors.base import Detector
from streamgait.detectors.imu.detector import AccelerometerDetector, ImuDetector
from streamgait.detectors.imu.v1 import ImuV1Detector
from streamgait.detectors.insole.detector import InsoleDetector
from streamgait.detectors.markers import MarkerDetector, ToeDetector
from streamgait.detectors.papers.desai import DesaiDetector
from streamgait.detectors.papers.pant2014 import PantDetector
from streamgait.detectors.papers.shapelets import ShapeletDetector
from streamgait.errors import ModelError
from streamgait.models import Model, load_model

DETECTORS: dict[str, type[Detector]] = {
    "insole": InsoleDetector,
    "pant2014": PantDetector,
    "imu": ImuDetector,
    "imu-v1": ImuV1Detector,
    "acc": AccelerometerDetector,
    "markers": MarkerDetector,
    "toe": ToeDetector,
    "desai": DesaiDetector,
    "shapelets": ShapeletDetector,
}
DEFAULT_MODELS = ("markers", "insole", "imu", "toe", "acc")
"""In order of preference, for a leg that has several kinds of sensor."""


def detector_of(model: Model) -> type[Detector]:
    if model.method not in DETECTORS:
        raise ModelError(f"{model.name}: its method {model.method!r} does not detect gait events")
    # The first IMU detector saved its models under the name that is now its successor's.
    is_v1 = model.method == "imu" and "layer_0" in model.arrays
    return ImuV1Detector if is_v1 else DETECTORS[model.method]


def build_detector(model: Model) -> Detector:
    detector = detector_of(model)
    model.expect(model.inputs == detector.inputs, "its inputs do not match its method")
    return detector(model)


def model_for(channels: Sequence[Channel], side: Side, chosen: Model | None) -> Model | None:
    """The chosen model or else the best bundled one, if this side has the channels for it."""
    candidates = (chosen,) if chosen else map(load_model, DEFAULT_MODELS)
    return next((m for m in candidates if detector_of(m).inputs_among(channels, side)), None)
