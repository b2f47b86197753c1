"""Tells from one foot's force whether the reading rises or falls under load.

No one cue does: a whole foot is loaded for most of a stride and a heel for less than half, and a
voltage divider flattens the stance while it magnifies the swing. So a small fitted model weighs the
shapes of the high and the low phases together. `benchmarks/polarity.py` fits and measures it.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamgait.kernels.plateaus import (
    CUES,
    DURATION,
    FINE,
    GRID_POINTS,
    HIGH,
    LOW,
    SAG,
    survey,
    weigh,
)
from streamgait.samples import Floats

# A stride has two phases. Odds are natural logarithms.
STEP_ODDS = 1.0  # likely steps: enough to take notice
SURE_STEP_ODDS = 4.0  # for a verdict, which hours of sway must not bring about
SWITCH_STEP_ODDS = 2.5  # less, since a switch must also keep its rhythm for three strides
SUSPECT_ODDS = 1.0  # holding samples back costs only delay
LINGER_S = 1.0  # a half-seen phase may look like no step, which must not end a suspicion
VERDICT_ODDS = {3: 6.0, 4: 3.5, 5: 2.5}  # by whole phases seen: an early verdict needs more
FINAL_ODDS = min(VERDICT_ODDS.values())
SHAPE_HZ = 18.0  # slower samples miss humps and edges, and their odds count for less
DOUBT_PHASES = 6  # three strides
REGULAR_PHASES = 5  # as many as 8 s are sure to hold of a slow walk
REGULAR_CHANGE = math.log(1.4)  # in a phase's duration, from one stride to the next
UNEVEN_TRUST = 0.6  # of the odds: first steps, turns and stumbles have misleading shapes
SWITCH_BETWEEN = 0.02  # the share of samples that a switch may spend between its levels
SQUARE_SAG = math.log(FINE + 0.003)  # plateaus level to 0.3% of the span have no shape
MEMORY_STRIDES = 6.0  # so that one odd stretch, such as a turn, overturns nothing
MOST_ODDS = 8.0  # and no stretch counts for more than this
OVERTURN_ODDS = 4.0  # which the remembered odds reach after four clear strides
CONFIRM_STRIDES = 20.0  # by then the memory holds nothing of how the stream began

# fmt: off
WEIGHTS = {
    "high_duration":         (  0.858,   2.489,  -0.069,  -0.089,  -2.548,   0.925,   1.103,
                                0.709,   0.228,  -1.008,   0.242,  -0.513,   0.285,  -0.289),
    "low_duration":          ( -0.077,  -2.810,   0.283,  -1.009,   2.303,  -0.249,   0.226,
                                1.479,   0.154,   0.722,  -0.438,  -0.241,  -0.466,   0.170),
    "high_depth":            (  0.147,  -0.805,  -0.115,   0.849,   0.200,  -0.116,  -0.166,
                                0.038,  -0.427,  -0.871,   1.866,   0.210,  -0.248,   0.197),
    "low_depth":             ( -0.557,  -0.274,  -0.265,   0.661,  -0.657,   0.013,   0.256,
                                0.279,  -0.304,  -0.751,   0.907,  -0.231,   0.205,   0.939),
    "high_flatness":         ( -0.353,  -0.159,   0.346,   0.489,  -0.015,  -0.188,   0.561,
                                0.238,  -0.393,  -0.097,   0.518,   0.062,  -0.182,   0.179),
    "low_flatness":          ( -0.268,  -0.012,  -0.033,  -0.576,  -0.108,  -0.799,   0.261,
                                0.827,  -2.105,   0.302,  -0.126,  -0.079,   1.107,   0.431),
    "high_tilt":             (  0.324,   0.205,  -0.654,   0.102,   0.590,   1.001,  -0.290,
                                0.615,   0.069,  -0.632,   0.315,  -0.632,   0.542,  -0.245),
    "low_tilt":              ( -0.296,   0.463,   0.517,  -0.117,   0.308,  -0.674,  -0.366,
                               -0.742,   0.083,   0.525,  -0.473,   0.232,  -0.459,   0.340),
    "high_sag":              ( -0.104,   0.199,   0.190,   0.119,  -0.126,   0.060,   0.104,
                               -0.178,   0.015,   0.189,  -0.317,   0.101,  -0.176,   0.285),
    "low_sag":               (  0.286,  -0.408,   0.104,  -0.422,   0.391,   0.425,  -0.270,
                               -0.142,   0.106,   0.040,  -0.141,   0.064,  -0.117,   0.283),
    "high_slope":            (  1.032,  -0.004,  -0.120,  -1.009,  -0.101,  -0.082,   0.049,
                               -0.008,   0.210,  -0.348,  -0.265,   0.022,   0.037,  -0.948),
    "low_slope":             ( -0.165,  -0.266,  -0.165,   0.227,  -0.252,  -0.516,   0.135,
                                0.532,  -0.030,   0.056,  -0.094,  -0.019,  -0.068,  -0.565),
    "high_roughness":        (  0.420,  -0.137,  -0.021,   0.830,  -0.360,   0.171,   0.634,
                                0.096,   0.007,  -0.012,   0.534,   0.178,  -0.028,   0.609),
    "low_roughness":         (  0.399,   0.260,   0.045,  -0.048,   0.025,   0.455,   0.120,
                               -0.035,   0.140,   0.070,   0.269,  -0.031,  -0.254,   0.195),
    "high_dip":              ( -0.282,   0.243,  -0.027,  -0.111,  -0.061,  -0.138,  -0.201,
                               -0.114,  -0.034,   0.113,   0.015,   0.076,   0.246,  -0.023),
    "low_dip":               ( -0.064,   0.114,  -0.042,   0.168,  -0.024,   0.066,  -0.154,
                               -0.167,  -0.094,   0.311,  -0.135,  -0.246,  -0.974,  -0.114),
    "high_entry":            (  0.094,  -0.189,  -0.122,   0.089,   0.383,  -0.025,   0.210,
                               -0.086,  -0.051,   0.018,  -0.153,  -0.056,   0.005,   0.013),
    "low_entry":             (  0.175,   0.362,   0.103,  -0.132,  -0.056,  -0.235,   0.413,
                                0.696,  -0.026,   0.119,  -0.034,  -0.093,   0.149,   0.021),
    "high_exit":             (  0.083,   0.057,   0.551,   0.219,  -0.032,  -0.160,   0.029,
                                0.013,  -0.021,   0.432,  -0.378,  -0.043,  -0.258,   0.027),
    "low_exit":              ( -1.348,  -0.145,  -0.370,  -1.433,   0.089,   0.203,  -0.193,
                               -0.450,   0.013,  -0.748,   0.070,   0.013,  -0.726,   0.171),
    "high_level_change":     ( -0.142,  -0.060,   0.056,  -0.042,  -0.123,   0.127,  -0.469,
                               -0.016,  -0.031,   0.123,  -0.253,  -0.060,   0.120,   0.012),
    "low_level_change":      (  0.068,  -0.142,  -0.033,  -0.076,   0.099,   0.108,  -0.075,
                                0.109,  -0.212,  -0.159,   0.070,  -0.222,  -0.239,  -0.039),
    "high_duration_change":  (  0.045,  -0.036,  -0.054,   0.122,   0.005,   0.044,  -0.021,
                                0.050,  -0.064,   0.078,  -0.011,  -0.150,   0.055,   0.089),
    "low_duration_change":   (  0.026,   0.080,  -0.120,   0.063,  -0.111,  -0.148,   0.018,
                               -0.252,  -0.080,   0.024,  -0.031,  -0.217,   0.061,  -0.007),
    "high_seen":             ( -0.045,   0.001,   0.255,  -0.200,  -0.030,  -0.078,  -0.030,
                               -0.280,  -0.033,   0.193,   0.078,   0.303,  -0.294,   0.004),
    "low_seen":              ( -0.253,  -0.109,   0.066,  -0.137,   0.160,   0.210,   0.145,
                                0.806,  -0.070,  -0.293,   0.014,   0.134,  -0.218,  -0.169),
    "bias":                  (  2.903,  -2.019,   0.177,   1.174,  -2.151,   0.828,   4.013,
                                3.583,  -1.053,  -2.153,   4.961,   0.116,  -6.365,   3.834),
    "to_rises":              (  1.002,   3.486,   1.894,  -1.680,   3.933,   0.674,  -1.777,
                               -0.485,  -4.867,  -2.488,  -2.523,  -2.188,   1.502,   0.806),
    "to_steps":              ( -2.063,   0.528,  -5.304,  -1.772,  -0.417,  -2.247,  -1.420,
                                1.961,   4.958,  -0.137,  -2.106,   2.506,  -0.676,   3.008),
    "steps_bias":            ( -0.570,  -0.476,  -0.539,  -0.517,  -0.521,  -0.478,  -0.537,
                               -0.646,  -0.555,  -0.516,  -0.542,  -0.492,  -0.482,  -0.530),
}
# fmt: on
"""A column is one unit of `plateaus.weigh`. `python -m benchmarks.polarity` prints this table."""
BUNDLED = np.array(list(WEIGHTS.values()))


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

    def __init__(self, weights: Floats = BUNDLED) -> None:
        self.sense = Sense.UNSEEN
        self.is_switch = False
        self.confirmed = False
        self._weights = weights
        self._memory: _Evidence | None = None
        self._heard_s = -math.inf
        self._agreed_strides = 0.0

    def consider(self, times_s: Floats, force: Floats) -> None:
        """Judge by the last 8 s or less of the reading as it came, never turned over."""
        cues, scratch = np.empty((4, len(CUES))), np.empty((3, GRID_POINTS))
        phases, unevenness, between = survey(times_s, force, scratch, cues)
        rises_odds, step_odds = weigh(cues, self._weights) if phases >= 0 else (0.0, -math.inf)
        now_s = float(times_s[-1]) if len(times_s) else math.nan
        if not step_odds >= STEP_ODDS:
            if self._memory is None and not abs(now_s - self._heard_s) < LINGER_S:
                self.sense = Sense.UNSEEN
            return
        rises_odds *= min((len(times_s) - 1) / (now_s - float(times_s[0])) / SHAPE_HZ, 1.0)
        rises_odds *= 1.0 if unevenness < REGULAR_CHANGE else UNEVEN_TRUST
        high_s, low_s = math.exp(cues[HIGH, DURATION]), math.exp(cues[LOW, DURATION])
        square = between < SWITCH_BETWEEN or max(cues[HIGH, SAG], cues[LOW, SAG]) < SQUARE_SAG
        evidence = _Evidence(
            min(max(rises_odds, -MOST_ODDS), MOST_ODDS), high_s - low_s, float(square)
        )
        sure_phases = phases if step_odds >= (SWITCH_STEP_ODDS if square else SURE_STEP_ODDS) else 0
        regular = sure_phases >= REGULAR_PHASES and unevenness < REGULAR_CHANGE
        if self._memory is None:
            self._decide(evidence, sure_phases, regular)
            self._heard_s = now_s
        elif regular:
            new_strides = min(abs(now_s - self._heard_s) / (high_s + low_s), phases / 2)
            self._review(self._memory, evidence, new_strides)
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
        """Blend new regular strides into the memory, and follow it once it is clear."""
        share = 1 - math.exp(-strides / MEMORY_STRIDES)
        pairs = zip(memory, evidence, strict=True)
        self._memory = memory = _Evidence(*(old + share * (new - old) for old, new in pairs))
        verdict = memory.verdict(FINAL_ODDS if self.sense is Sense.DOUBT else OVERTURN_ODDS)
        self.is_switch = memory.is_switch
        too_weak = verdict is Sense.DOUBT and not memory.is_switch
        if verdict is not self.sense and not too_weak:
            self.sense, self._agreed_strides = verdict, 0.0
        self._agreed_strides += strides
        if self._agreed_strides >= CONFIRM_STRIDES and not self.confirmed:
            self.confirmed = True
            if memory.verdict(0.0) is not self.sense:  # The strides never bore the verdict out.
                self.sense = Sense.DOUBT
