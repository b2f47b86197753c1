"""Which kernels a stream needs, and a call of each, which loads it or else compiles it."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from streamgait.analysis.clearance.imu import FootPath
from streamgait.analysis.prediction import network
from streamgait.analysis.settings import Analysis
from streamgait.analysis.toe_cycle import FEATURE_COUNT, cycle_features
from streamgait.channels import ANGLES, parse_channel, vector
from streamgait.detectors import DETECTORS, build_detector, detector_of
from streamgait.detectors.buffer import SignalBuffer
from streamgait.engine import Engine
from streamgait.errors import ModelError
from streamgait.events import ToeCycle
from streamgait.intake.units.polarity import Polarity
from streamgait.kernels import curves, ring, strapdown
from streamgait.models import load_model
from streamgait.samples import Block

LAYOUTS = {
    "force": ("force",),
    "imu": vector("acc", "gyr"),
    "acc": vector("acc"),
    "markers": (*vector("toe", "heel"), *ANGLES),
    "toe": vector("toe"),
}
_TIMES_S = np.arange(50) / 100


def _ring() -> None:
    ring.first_step_back(_TIMES_S, 0.0)
    ring.first_irregular_step(_TIMES_S, 0.0, 1.0)
    buffer = SignalBuffer([parse_channel("force")], None, ["force"], 100.0, 0.03)
    buffer.take(_TIMES_S, np.zeros((len(_TIMES_S), 1)), 0.0, 0, len(_TIMES_S))
    buffer.window(0.0, 0.1, 1.0)


def _polarity() -> None:
    long_s = np.arange(400) / 100
    Polarity().consider(long_s, np.heaviside(0.6 - long_s % 1, 0))


def _stance() -> None:
    curves.stance_curve(np.zeros((len(_TIMES_S), 2)), 30.0, np.zeros(curves.CURVE_POINTS))


def _clearance() -> None:
    curves.deepest_dip(_TIMES_S.copy(), 1, 9)
    cycle_features(_TIMES_S.copy(), 0.1, 100.0)


def _path() -> None:
    window, up = np.zeros((len(_TIMES_S), 7)), (0.0, 0.0, 1.0)
    strapdown.track_up(window, 0.01, up, up, np.zeros((len(_TIMES_S), 3)))
    if path := FootPath.of(window, 15, 30):
        path.length_m(), path.read(), path.heights_mm(0.0, 0.0)
        strapdown.pivot_distance(path.rows, path.lift, 0.0)


def _detect(name: str) -> None:
    detector = build_detector(load_model(name))
    detector.scan(np.zeros((512, len(detector.inputs) + 1)), 0, 0)


def _look_ahead(sensor: str) -> None:
    network.landing(np.zeros(network.OUTPUTS, np.float32), 0.5)
    _push(Engine(analysis=Analysis(ahead_ms=0)), LAYOUTS[sensor])


STEPS: dict[str, tuple[Callable[[], None], float]] = {
    "ring": (_ring, 2),
    "polarity": (_polarity, 4),
    "stance": (_stance, 0.5),
    "clearance": (_clearance, 1),
    "path": (_path, 6),
    **{name: (partial(_detect, name), 7) for name in ("insole", "imu", "markers")},
    **{name: (partial(_detect, name), 4) for name in ("pant2014", "imu-v1", "desai", "shapelets")},
    **{f"ahead-{name}": (partial(_look_ahead, name), 4) for name in ("imu", "markers")},
}
"""Each with about how long it takes to compile, which only serves to share them out evenly."""
_OF_ROLE = {"force": ("polarity", "stance"), "gyr": ("path", "clearance"), "toe": ("clearance",)}
_SAME_KERNELS = {"acc": "imu", "toe": "markers"}


def steps_for(engine: Engine, channels: Sequence[str]) -> frozenset[str]:
    steps = {"ring"}
    for channel in map(parse_channel, channels):
        steps.update(_OF_ROLE.get(channel.role, ()))
    for model in engine.models_for(channels).values():
        name = next(name for name, kind in DETECTORS.items() if kind is detector_of(model))
        steps.add(_SAME_KERNELS.get(name, name))
        steps.update({f"ahead-{model.sensor}"} & STEPS.keys() if engine.looks_ahead else ())
    return frozenset(steps)


def load(new_engine: Callable[[str], Engine], channels: Sequence[str]) -> None:
    """All that a device with these channels will call."""
    engine = new_engine("")
    take(steps := steps_for(engine, channels))
    _push(engine, channels)
    if "clearance" in steps:
        engine.forecaster.observe(ToeCycle("", None, 0, 0, 0, (0.0,) * FEATURE_COUNT))


def take(steps: Iterable[str]) -> None:
    for step in steps:
        STEPS[step][0]()


def warm_up(new_engine: Callable[[str], Engine]) -> None:
    """For every kind of sensor."""
    for channels in LAYOUTS.values():
        with contextlib.suppress(ModelError):  # A chosen model takes only one of them.
            load(new_engine, channels)


def _push(engine: Engine, channels: Sequence[str]) -> None:
    engine.push(Block(channels, np.zeros((len(_TIMES_S), len(channels))), _TIMES_S))
