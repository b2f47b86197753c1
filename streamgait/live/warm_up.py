"""Loads every kernel before a port opens, so that no sample ever waits for the compiler."""

import contextlib
from collections.abc import Callable

import numpy as np

from streamgait.ahead import outlook
from streamgait.analysis.foot_path import FootPath
from streamgait.analysis.toe_cycle import FEATURE_COUNT, cycle_features
from streamgait.channels import ANGLES, vector
from streamgait.engine import Engine
from streamgait.errors import ModelError
from streamgait.events import ToeCycle
from streamgait.intake.polarity import Polarity
from streamgait.kernels import curves, ring, strapdown
from streamgait.samples import Block

_LAYOUTS = (
    ("force",),
    vector("acc", "gyr"),
    vector("acc"),
    (*vector("toe", "heel"), *ANGLES),
    vector("toe"),
)


def warm_up(new_engine: Callable[[str], Engine]) -> None:
    times_s, up = np.arange(50) / 100, (0.0, 0.0, 1.0)
    for names in _LAYOUTS:
        with contextlib.suppress(ModelError):  # A chosen model takes only one of them.
            new_engine("").push(Block(names, np.zeros((len(times_s), len(names))), times_s))
    outlook.landing(np.zeros(outlook.OUTPUTS, np.float32), 0.5)
    window, ups, heights = np.zeros((len(times_s), 7)), np.zeros((len(times_s), 3)), times_s.copy()
    long_s = np.arange(400) / 100
    Polarity().consider(long_s, np.heaviside(0.6 - long_s % 1, 0))
    ring.first_irregular_step(times_s, 0.0, 1.0)
    ring.copy_out(np.zeros((8, 7)), 100.0, 0, 0.0, 1.0, window.copy())
    curves.stance_curve(window, 30.0, np.zeros(curves.CURVE_POINTS))
    curves.deepest_dip(heights, 1, 9)
    strapdown.track_up(window, 0.01, up, up, ups)
    if path := FootPath.of(window, 15, 30):
        path.length_m(), path.read(), path.heights_mm(0.0, 0.0)
        strapdown.pivot_distance(path.rows, path.lift, 0.0)
    cycle_features(heights, 0.1, 100.0)
    new_engine("").forecaster.observe(ToeCycle("", None, 0, 0, 0, (0.0,) * FEATURE_COUNT))
