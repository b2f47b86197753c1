"""Samples to heel strikes and toe offs, and which detector suits which channels."""

from collections.abc import Sequence

from streamgait.channels import Channel, Side
from streamgait.detectors.base import Detector
from streamgait.detectors.desai import DesaiDetector
from streamgait.detectors.imu import ImuDetector
from streamgait.detectors.insole import InsoleDetector
from streamgait.detectors.markers import MarkerDetector, ToeDetector
from streamgait.detectors.pant2014 import PantDetector
from streamgait.errors import ModelError
from streamgait.models import Model, load_model

DETECTORS: dict[str, type[Detector]] = {
    "insole": InsoleDetector,
    "pant2014": PantDetector,
    "imu": ImuDetector,
    "markers": MarkerDetector,
    "toe": ToeDetector,
    "desai": DesaiDetector,
}
DEFAULT_MODELS = ("markers", "insole", "imu", "toe")
"""In order of preference, for a foot that has several kinds of sensor."""


def build_detector(model: Model) -> Detector:
    if model.method not in DETECTORS:
        raise ModelError(f"{model.name}: its method {model.method!r} does not detect gait events")
    detector = DETECTORS[model.method]
    model.expect(model.inputs == detector.inputs, "its inputs do not match its method")
    return detector(model)


def model_for(channels: Sequence[Channel], side: Side, chosen: Model | None) -> Model | None:
    """The chosen model or else the best bundled one, if this side has the channels for it."""
    candidates = (chosen,) if chosen else map(load_model, DEFAULT_MODELS)
    return next((m for m in candidates if DETECTORS[m.method].inputs_among(channels, side)), None)
