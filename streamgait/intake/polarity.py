"""Tells from one foot's force whether the reading rises or falls under load.

No one cue does: a whole foot is loaded for most of a stride and a heel for less than half, and a
voltage divider flattens the stance while it magnifies the swing. So a small fitted model weighs the
shapes of the high and the low phases together. `benchmarks/polarity.py` fits and measures it.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamgait.kernels import plateaus
from streamgait.kernels.plateaus import DURATION, HIGH, LOW, SAG
from streamgait.samples import Floats

# A stride has two phases. Odds are natural logarithms.
STEP_ODDS = 0.0  # more likely steps than not: enough to take notice
SURE_STEP_ODDS = 3.0  # for a verdict, which hours of sway must not bring about
SUSPECT_ODDS = 0.5  # holding samples back costs only delay
VERDICT_ODDS = {3: 6.0, 4: 4.5, 5: 3.0}  # by whole phases seen: an early verdict needs more
FINAL_ODDS = min(VERDICT_ODDS.values())
DOUBT_PHASES = 6  # three strides
REGULAR_PHASES = 5  # as many as 8 s are sure to hold of a slow walk
REGULAR_CHANGE = math.log(1.4)  # in a phase's duration, from one stride to the next
SWITCH_BETWEEN = 0.02  # the share of samples that a switch may spend between its levels
SQUARE_SAG = math.log(plateaus.FINE + 0.003)  # plateaus level to 0.3% of the span have no shape
MEMORY_STRIDES = 6.0  # so that one odd stretch, such as a turn, overturns nothing
MOST_ODDS = 8.0  # and no stretch counts for more than this
OVERTURN_ODDS = 4.0
CONFIRM_STRIDES = 20.0

# fmt: off
WEIGHTS = {
    "high_duration":         ( 0.906,  0.421,  0.459, -0.330,  1.486, -0.087, -1.619, -0.247),
    "low_duration":          (-1.939, -0.521,  0.875,  0.397, -0.890, -0.368, -0.243,  0.097),
    "high_depth":            (-0.222, -1.255, -0.213, -0.614, -0.650, -0.173,  0.191, -0.493),
    "low_depth":             ( 0.216, -1.261, -0.016, -0.837,  0.043, -0.159, -0.098,  1.326),
    "high_flatness":         (-0.228,  0.005,  0.012, -0.347, -0.174, -0.504,  0.055, -1.023),
    "low_flatness":          (-0.244, -0.558, -0.038,  0.097,  0.283, -2.732,  0.463,  0.252),
    "high_tilt":             (-0.601,  0.768,  0.178, -0.614, -0.000,  0.275, -2.974, -0.087),
    "low_tilt":              ( 0.690, -0.553,  0.200, -0.315,  0.489,  0.241,  0.318, -0.215),
    "high_sag":              (-0.098,  0.179,  0.060,  0.147,  0.298,  0.142,  0.113,  0.006),
    "low_sag":               (-0.485,  0.322, -0.001,  0.204,  0.061, -0.080,  0.108,  0.145),
    "high_slope":            ( 0.429, -0.017,  0.613,  0.087,  0.058,  0.090, -0.951, -0.136),
    "low_slope":             ( 0.992, -0.190,  0.494, -0.212, -0.731, -0.072, -0.130,  0.006),
    "high_roughness":        ( 0.398,  0.100, -0.110, -0.219, -0.744, -0.176, -0.120,  0.122),
    "low_roughness":         ( 0.176, -0.330, -0.145,  0.067,  0.182, -0.084,  0.011,  0.494),
    "high_dip":              (-0.062,  0.226, -0.144,  0.092,  0.243, -0.105,  0.196,  0.006),
    "low_dip":               (-0.167, -0.021, -0.161,  0.101,  0.123,  0.170,  0.143, -0.065),
    "high_entry":            (-0.075,  0.050, -0.149,  0.103,  0.562, -0.058, -0.082, -0.042),
    "low_entry":             (-0.872,  0.114,  0.151,  0.184,  0.056, -0.087,  0.096, -0.224),
    "high_exit":             (-0.142,  0.010, -0.535,  0.746, -0.555,  0.053,  0.232, -0.455),
    "low_exit":              ( 0.175,  0.376,  0.331, -1.035, -0.026,  0.017, -0.290, -0.099),
    "high_level_change":     ( 0.040, -0.135, -0.325,  0.024,  0.013, -0.019,  0.128,  0.041),
    "low_level_change":      (-0.224,  0.306, -0.053, -0.254,  0.133, -0.094, -0.006,  0.052),
    "high_duration_change":  ( 0.042,  0.112, -0.452,  0.004,  0.044, -0.003, -0.112,  0.034),
    "low_duration_change":   ( 0.291, -0.088,  0.002, -0.017,  0.137,  0.010, -0.044, -0.301),
    "high_seen":             (-0.091, -0.228,  0.017,  0.206, -0.101,  0.011,  0.111, -0.209),
    "low_seen":              (-0.286, -0.109,  0.159, -0.208,  0.031, -0.112,  0.123,  0.100),
    "bias":                  ( 2.090, -2.926,  3.687, -0.800, -3.754, -3.649, -4.064,  1.577),
    "to_rises":              (-2.763, -2.341,  0.100,  1.240,  3.361, -4.035, -1.602,  0.364),
    "to_steps":              (-0.768,  2.157,  3.562, -3.084, -0.814,  3.306,  2.056, -2.792),
    "steps_bias":            (-0.668, -0.669, -0.664, -0.664, -0.663, -0.664, -0.660, -0.664),
}
# fmt: on
"""A column is one unit of `plateaus.weigh`. `python -m benchmarks.polarity` prints this table."""
_WEIGHTS = np.array(list(WEIGHTS.values()))


class Sense(Enum):
    UNSEEN = auto()
    """Nothing like a step in the last seconds."""
    OPEN = auto()
    """Steps have begun, with no lean to "falls" yet."""
    SUSPECT = auto()
    """Undecided, and leaning to "falls"."""
    RISES = auto()
    FALLS = auto()
    DOUBT = auto()
    """About three strides have been seen, and they do not tell."""


class _Evidence(NamedTuple):
    """What some strides say. Each field can be averaged over time."""

    rises_odds: float
    high_excess_s: float
    squareness: float

    @property
    def is_switch(self) -> bool:
        return self.squareness > 0.5

    def verdict(self, odds: float) -> Sense:
        if self.is_switch:  # A short high phase is a foot on a pull-up, or just as well a heel.
            return Sense.RISES if self.high_excess_s > 0 else Sense.DOUBT
        if abs(self.rises_odds) < odds:
            return Sense.DOUBT
        return Sense.RISES if self.rises_odds > 0 else Sense.FALLS


class Polarity:
    """One foot's judge. A verdict may be overturned until it is `confirmed`, but not withdrawn."""

    def __init__(self, weights: Floats = _WEIGHTS) -> None:
        self.sense = Sense.UNSEEN
        self.is_switch = False
        self.confirmed = False
        self._weights = weights
        self._memory: _Evidence | None = None
        self._heard_s = -math.inf
        self._agreed_strides = 0.0

    def consider(self, times_s: Floats, force: Floats) -> None:
        """Judge by the last 8 s or less of the reading as it came, never turned over."""
        cues = np.empty((4, len(plateaus.CUES)))
        scratch = np.empty((3, plateaus.GRID_POINTS))
        phases, unevenness, between = plateaus.survey(times_s, force, scratch, cues)
        rises_odds, step_odds = (
            plateaus.weigh(cues, self._weights) if phases >= 0 else (0, -math.inf)
        )
        if step_odds < STEP_ODDS:
            if self._memory is None:
                self.sense = Sense.UNSEEN
            return
        high_s, low_s = math.exp(cues[HIGH, DURATION]), math.exp(cues[LOW, DURATION])
        square = between < SWITCH_BETWEEN or max(cues[HIGH, SAG], cues[LOW, SAG]) < SQUARE_SAG
        evidence = _Evidence(
            min(max(rises_odds, -MOST_ODDS), MOST_ODDS), high_s - low_s, float(square)
        )
        phases = phases if step_odds >= SURE_STEP_ODDS else 0
        regular = phases >= REGULAR_PHASES and unevenness < REGULAR_CHANGE
        now_s = float(times_s[-1])
        if self._memory is None:
            self._decide(evidence, phases, regular)
            self._heard_s = now_s
        elif regular:
            strides = min(abs(now_s - self._heard_s) / (high_s + low_s), phases / 2)
            self._review(self._memory, evidence, strides)
            self._heard_s = now_s

    def _decide(self, evidence: _Evidence, phases: int, regular: bool) -> None:
        odds = VERDICT_ODDS.get(min(phases, max(VERDICT_ODDS)), math.inf)
        verdict = evidence.verdict(odds)
        if evidence.is_switch:  # Only its rhythm tells it from a converter's flicker.
            ripe = regular and phases >= DOUBT_PHASES
        else:
            ripe = verdict is not Sense.DOUBT or phases >= DOUBT_PHASES
        if ripe:
            self.sense, self.is_switch = verdict, evidence.is_switch
            self._memory = evidence._replace(rises_odds=0.0)
        elif evidence.rises_odds < -SUSPECT_ODDS and not evidence.is_switch:
            self.sense = Sense.SUSPECT
        else:
            self.sense = Sense.OPEN

    def _review(self, memory: _Evidence, evidence: _Evidence, strides: float) -> None:
        share = 1 - math.exp(-strides / MEMORY_STRIDES)
        pairs = zip(memory, evidence, strict=True)
        self._memory = memory = _Evidence(*(old + share * (new - old) for old, new in pairs))
        verdict = memory.verdict(OVERTURN_ODDS)
        self.is_switch = memory.is_switch
        too_weak = verdict is Sense.DOUBT and not memory.is_switch
        if verdict is not self.sense and not too_weak:
            self.sense, self._agreed_strides = verdict, 0.0
        self._agreed_strides += strides
        if self._agreed_strides >= CONFIRM_STRIDES and not self.confirmed:
            self.confirmed = True
            if memory.verdict(0.0) is not self.sense:  # The strides never bore the verdict out.
                self.sense = Sense.DOUBT
