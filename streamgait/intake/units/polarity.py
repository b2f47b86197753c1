"""Tells from one foot's walking whether its force reading rises or falls under load.

No single cue tells this. A whole foot is loaded for most of a stride and a heel for less than half,
and a voltage divider flattens the stance while it magnifies the swing. So a small network weighs
the whole shape of the signal. It also tells steps from sway and from the presses of a finger, which
are no evidence. `benchmarks/polarity.py` fits and measures it.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache

import numpy as np

from streamgait.detectors.base import checked_layers
from streamgait.kernels.load_histogram import (
    BINS,
    GRID_POINTS,
    describe,
    mean_logits,
    write_features,
)
from streamgait.kernels.perceptron import MAX_UNITS
from streamgait.models import Model, files, load_model
from streamgait.samples import Floats

NETWORK_FILE = files.BUNDLED / "parts" / "polarity.npz"
NO_STEPS, RISING_STEPS, FALLING_STEPS = range(3)
"""The network's classes."""

# Odds are natural logarithms. These are the odds that a signal shows steps at all.
STEP_ODDS = 1.0  # likely steps: they are evidence if they keep a rhythm
SURE_STEP_ODDS = 4.0  # evidence without a rhythm, which hours of sway must not reach

# These are the odds that the reading rises under load, or negated, that it falls.
SUSPECT_ODDS = 1.0  # to hold samples back, which costs only delay
VERDICT_STRIDES, VERDICT_ODDS = (1.5, 2.0, 2.5), (6.0, 3.5, 2.5)  # an early verdict needs more
UPRIGHT_STRIDES, UPRIGHT_ODDS = 3.0, 0.5  # most readings rise, so weak odds suffice by then
SURE_ODDS = 4.0  # to contradict what the user has said
MAX_ODDS = 8.0  # no window counts for more than this

# Numbers of strides.
MIN_STRIDES = 1.5  # in a row, to count as evidence
RHYTHM_STRIDES = 3.0  # in a row, where only their rhythm tells them from presses or from noise
MANY_STRIDES = 8.0  # before any warning, so that a few odd steps bring none
MEMORY_STRIDES = 6.0  # so that one odd stretch, such as a turn, overturns nothing
CONFIRM_STRIDES = 20.0  # by then the memory holds nothing of how the stream began
UNEVEN_STRIDE = 0.3  # the weight of an irregular one: it may be a turn, or a finger's press

REGULAR = 0.8  # the least correlation of a regular walk with itself a stride later
RECENT_SHARE = 0.25  # the newest window's weight in the recent odds, which span about a second
LINGER_S = 1.0  # a half-seen stride may look like no step, which must not end a suspicion
SHAPE_HZ = 18.0  # slower samples miss humps and edges, and their odds count for less
SWITCH_BETWEEN = 0.02  # the share of samples that a switch may spend between its levels


@dataclass(frozen=True)
class ForceProfile:
    """A summary of a force's last seconds, which is the polarity network's input.

    The fields are the results of `load_histogram.describe`: the share of the time at each level and
    slope, the seconds described, the stride's time, the correlation with itself a stride later, and
    the share of samples between the two ends of the range.
    """

    histogram: Floats
    seconds: float
    stride_s: float
    correlation: float
    between: float

    @classmethod
    def of(cls, times_s: Floats, force: Floats) -> "ForceProfile":
        histogram = np.zeros(BINS)
        return cls(histogram, *describe(times_s, force, np.empty((2, GRID_POINTS)), histogram))

    @property
    def strides(self) -> float:
        return self.seconds / (self.stride_s or math.inf)

    @property
    def is_regular(self) -> bool:
        """Whether the force keeps a rhythm for longer than it could by chance."""
        return self.correlation >= REGULAR and self.strides >= RHYTHM_STRIDES

    def features(self) -> Floats:
        """The network's input: one row for the force as it is, and one for the force negated."""
        rows = np.empty((2, BINS + 3), np.float32)
        write_features(self.histogram, self.seconds, self.stride_s, self.correlation, rows)
        return rows

    def odds(self, network: Model) -> tuple[float, float]:
        """The log odds that these are steps, and that the reading rises under load.

        Each is the mean over both rows, so negating the force negates the second and nothing else.
        """
        layers = network.prepared("layers", lambda model: checked_layers(model, BINS + 3, 3))
        scratch = np.empty((4, MAX_UNITS), np.float32)
        no_steps, rising, falling = mean_logits(self.features(), layers, scratch)
        return max(rising, falling) - no_steps, rising - falling


class PolarityState(Enum):
    """What is known so far of whether a force reading rises or falls under load."""

    UNSEEN = auto()
    """There was nothing like a step in the last seconds, and there is no verdict."""
    OPEN = auto()
    """Steps have begun, and do not suggest a reading that falls."""
    SUSPECT = auto()
    """Steps have begun, and suggest a reading that falls."""
    RISES = auto()
    FALLS = auto()
    DOUBT = auto()
    """Many strides have been seen, and they do not tell."""


VERDICTS = (PolarityState.RISES, PolarityState.FALLS, PolarityState.DOUBT)


class Polarity:
    """Decides from one foot's strides whether its force reading rises or falls under load.

    `state` is the verdict so far, which can change until it is `confirmed`. `odds` are the mean log
    odds that the reading rises, and `strides` counts the strides behind them.
    """

    def __init__(self, network: Model | None = None) -> None:
        self.state = PolarityState.UNSEEN
        self.odds = self.strides = self.stride_s = 0.0
        self._network = network or _bundled_network()
        self._recent_odds = self._switch_share = 0.0
        self._stepped_s = self._counted_s = -math.inf

    @property
    def is_switch(self) -> bool:
        """Whether the reading only jumps between two levels."""
        return self._switch_share > 0.5

    @property
    def confirmed(self) -> bool:
        return self.strides >= CONFIRM_STRIDES

    @property
    def is_sure(self) -> bool:
        """Whether many strides clearly agree. A switch's never do, since it has no shape."""
        return self.strides >= MANY_STRIDES and abs(self.odds) >= SURE_ODDS and not self.is_switch

    def consider(self, times_s: Floats, force: Floats) -> None:
        """Update the verdict from the reading's last seconds, as they came and never inverted."""
        shape = ForceProfile.of(times_s, force)
        step_odds, odds = shape.odds(self._network) if shape.seconds else (-math.inf, 0.0)
        now_s = float(times_s[-1]) if len(times_s) else math.nan
        if not step_odds >= STEP_ODDS:
            if self.state not in VERDICTS and not abs(now_s - self._stepped_s) < LINGER_S:
                self.state, self._recent_odds = PolarityState.UNSEEN, 0.0
            return
        self._stepped_s = now_s
        odds *= min((len(times_s) - 1) / (now_s - float(times_s[0])) / SHAPE_HZ, 1.0)
        if step_odds >= SURE_STEP_ODDS or shape.is_regular:
            self._weigh(shape, min(max(odds, -MAX_ODDS), MAX_ODDS), now_s)
        if self.state not in VERDICTS:
            self.state = (
                PolarityState.SUSPECT if self._recent_odds < -SUSPECT_ODDS else PolarityState.OPEN
            )

    def conclude(self) -> None:
        """End the evidence. What the strides so far have not borne out becomes DOUBT."""
        if self.state in (PolarityState.RISES, PolarityState.FALLS):
            is_doubtful = (self.odds < 0) != (self.state is PolarityState.FALLS)
        else:
            seems_to_fall = self.odds < -SUSPECT_ODDS
            is_doubtful = self.strides >= (RHYTHM_STRIDES if seems_to_fall else MANY_STRIDES / 2)
        if is_doubtful:
            self.state = PolarityState.DOUBT

    def _weigh(self, shape: ForceProfile, odds: float, now_s: float) -> None:
        """Count a window of sure steps as evidence, if it holds enough strides."""
        two_levels = shape.between < SWITCH_BETWEEN
        if two_levels:
            # A short high level is a whole foot on a pull-up, or just as well an upright heel.
            odds = MAX_ODDS * (shape.histogram[BINS // 2 :].sum() > 0.5)
        self._recent_odds += RECENT_SHARE * (odds - self._recent_odds)
        if shape.is_regular if two_levels else shape.strides >= MIN_STRIDES:
            strides = min(abs(now_s - self._counted_s) / shape.stride_s, shape.strides)
            self._counted_s, self.stride_s = now_s, shape.stride_s
            weight = 1.0 if shape.correlation >= REGULAR else UNEVEN_STRIDE
            self._count(strides * weight, odds, two_levels)

    def _count(self, strides: float, odds: float, two_levels: bool) -> None:
        """Add new strides to the means, and change the verdict where those are clear."""
        self.strides += strides
        # A window holds the earlier strides again, so the newest window counts twice.
        share = min(strides / min(self.strides / 2, MEMORY_STRIDES), 1.0) if strides else 0.0
        self.odds += share * (odds - self.odds)
        self._switch_share += share * (two_levels - self._switch_share)
        needed = np.interp(self.strides, VERDICT_STRIDES, VERDICT_ODDS, left=math.inf)
        if abs(self.odds) >= needed:
            self.state = PolarityState.RISES if self.odds > 0 else PolarityState.FALLS
        elif self.state is not PolarityState.FALLS and self.strides >= UPRIGHT_STRIDES:
            if self.odds >= UPRIGHT_ODDS:
                self.state = PolarityState.RISES
            elif self.state is not PolarityState.RISES and self.strides >= MANY_STRIDES:
                self.state = PolarityState.DOUBT
        if self.confirmed:
            self.conclude()


@cache
def _bundled_network() -> Model:
    return load_model(NETWORK_FILE)
