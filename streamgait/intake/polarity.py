"""Tells from one foot's force whether the reading rises or falls under load.

No one cue does: a whole foot is loaded for most of a stride and a heel for less than half, and a
voltage divider flattens the stance while it magnifies the swing. So a small fitted model weighs the
shapes of the high and the low phases together. `benchmarks/polarity.py` fits and measures it.
"""

import json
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
from streamgait.models import files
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
LEAN_SHARE = 0.25  # of each look at sure steps, so that the lean is that of the last second
LEAN_ODDS = 0.4  # which about 2% of upright feet ever reach towards "falls"

WEIGHTS_FILE = files.BUNDLED / "polarity.json"
"""A row a cue, a column a unit of `plateaus.weigh`. `python -m benchmarks.polarity` refits it."""
BUNDLED = np.array(list(json.loads(WEIGHTS_FILE.read_bytes()).values()))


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
        self.stride_s = 0.0
        self._weights = weights
        self._memory: _Evidence | None = None
        self._heard_s = -math.inf
        self._agreed_strides = self._lean_odds = 0.0

    @property
    def lean(self) -> Sense:
        """RISES or FALLS as the latest steps look, else OPEN. It is surer than SUSPECT."""
        if self.sense is Sense.UNSEEN or abs(self._lean_odds) < LEAN_ODDS:
            return Sense.OPEN
        return Sense.RISES if self._lean_odds > 0 else Sense.FALLS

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
        self.stride_s = high_s + low_s
        square = between < SWITCH_BETWEEN or max(cues[HIGH, SAG], cues[LOW, SAG]) < SQUARE_SAG
        evidence = _Evidence(
            min(max(rises_odds, -MOST_ODDS), MOST_ODDS), high_s - low_s, float(square)
        )
        sure_phases = phases if step_odds >= (SWITCH_STEP_ODDS if square else SURE_STEP_ODDS) else 0
        if sure_phases:
            self._lean_odds += LEAN_SHARE * (evidence.rises_odds * (not square) - self._lean_odds)
        regular = sure_phases >= REGULAR_PHASES and unevenness < REGULAR_CHANGE
        if self._memory is None:
            self._decide(evidence, sure_phases, regular)
            self._heard_s = now_s
        elif regular:
            new_strides = min(abs(now_s - self._heard_s) / self.stride_s, phases / 2)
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
