"""Rolling symmetry indices, and departures from the walker's own baseline.

A sequential test of whether a symmetry index has left its usual level, and turns to leave out.

It is Page's cumulative sum, with each pair's say limited. Strides are not independent, and an
index may flip between two levels, so no few pairs can raise an alarm, however far off they lie.
"""

from collections import deque
from concurrent.futures import Future
from statistics import median, quantiles
from typing import Any

import numpy as np

from streamgait.analysis.baseline import Baseline, Usual
from streamgait.analysis.settings import Scorer
from streamgait.channels import Side
from streamgait.events import (
    Event,
    Mtc,
    Stance,
    Stride,
    Symmetry,
    SymmetryChange,
)
from streamgait.samples import Floats

ALARM_PAIRS = 9.0
"""The evidence for an alarm. A pair gives from -1 at the usual level to 1 at two margins off."""
DRIFT, MAX_DRIFT = 0.02, 2.0
"""A sensor's gain wanders, and its timing with it. The usual level follows by this share of the
margin for each pair, and by so many margins in all, so that a slow change must be larger."""
TURN_SHARE, TURN_MEMORY = 0.1, 9
"""A stride that differs by this share from the median of so many before is of a turn or a halt."""


class Cusum:
    """The margin is the walker's own spread, or the `least` change of the index that counts."""

    def __init__(self, usual: Usual, least: float) -> None:
        self._usual, self._margin = usual.index, max(least, usual.spread)
        self._drift = 0.0
        self._rise = self._fall = 0.0
        self._alarmed = False

    def observe(self, index: float) -> bool:
        """True once for each departure. It rearms when the evidence has all gone again."""
        off = (index - self._usual) / self._margin - self._drift
        self._rise, self._fall = _weigh(self._rise, off), _weigh(self._fall, -off)
        evidence, was_alarmed = max(self._rise, self._fall), self._alarmed
        self._alarmed = evidence > 0 if was_alarmed else evidence >= ALARM_PAIRS
        if not self._alarmed:
            self._drift = _within(self._drift + _within(off, DRIFT), MAX_DRIFT)
        return self._alarmed and not was_alarmed


def _weigh(evidence: float, off: float) -> float:
    return min(max(evidence + _within(off - 1, 1.0), 0.0), ALARM_PAIRS)


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class Turns:
    """An insole sees no heading, but a turn breaks the rhythm."""

    def __init__(self) -> None:
        self._strides_s: deque[float] = deque(maxlen=TURN_MEMORY)
        self._steady = 0

    @property
    def is_turning(self) -> bool:
        """Whether either foot's latest stride was out of rhythm."""
        return self._steady < 2

    def observe(self, stride_s: float) -> None:
        self._strides_s.append(stride_s)
        usual_s = sorted(self._strides_s)[len(self._strides_s) // 2]
        self._steady = self._steady + 1 if abs(stride_s / usual_s - 1) < TURN_SHARE else 0


WINDOW = 15
"""Pairs of strides behind each index. Its median follows a change after eight."""
FEWEST = 5
SKIPPED, BASELINE = 3, 30
"""The baseline is these many pairs, after those in which the walk gets going."""
UPPER_QUARTILE_SDS = 1.15
"""Of a normal variable's distances from its centre."""
KPCA_STANCES, KPCA_EVERY = 48, 12

# For each measure, its unit and the smallest change of its index that counts towards an alarm.
MEASURES = {
    "stance": ("s", 1.75),
    "swing": ("s", 10.0),
    "step": ("s", 8.0),
    "fz1": ("N", 4.5),
    "fz3": ("N", 4.5),
    "valley": ("share of the peaks", 25.0),
    "mtc": ("mm", 50.0),
}


def symmetry_index(left: float, right: float) -> float:
    return 200 * (left - right) / (abs(left) + abs(right) or 1.0)


def six_variables(stance: Stance) -> list[float]:
    return [stance.fz1, stance.fz2, stance.fz3, stance.tz1, stance.tz2, stance.tz3]


class _Measure:
    """Pairs each right value with the left one before it."""

    def __init__(self, usual: Usual | None, least: float) -> None:
        self.usual, self._least = usual, least
        self._test: Cusum | None = None
        self.left: tuple[float, float] | None = None
        self.scale = 1.0
        self.index: float | None = None
        self.unweighed: float | None = None
        self.pairs: deque[tuple[float, float]] = deque(maxlen=BASELINE)
        self.indices: deque[float] = deque(maxlen=WINDOW)
        self._count = 0

    def add(self, side: Side, value: float | None, scale: float = 1.0) -> None:
        """`pairs` holds values over their `scale`. For times that is the stride's, so that a
        change of pace is not taken for a change of one side."""
        if side == "left":
            self.left = None if value is None else (value, scale)
        elif side and value is not None and self.left is not None:
            self.scale = (self.left[1] + scale) / 2
            self.pairs.append((self.left[0] / self.scale, value / self.scale))
            self.indices.append(symmetry_index(self.left[0], value))
            self.unweighed = self.indices[-1]
            self.left, self._count = None, self._count + 1
            if self._count >= FEWEST:
                self.index = sorted(self.indices)[len(self.indices) // 2]
            if self.usual is None and self._count == SKIPPED + BASELINE:
                self.usual = self.recent()

    def recent(self) -> Usual:
        indices = [symmetry_index(*pair) for pair in self.pairs]
        centre = median(indices)
        # Unlike their median, this covers the second level of an index that flips between two.
        spread = quantiles([abs(index - centre) for index in indices])[2] / UPPER_QUARTILE_SDS
        left, right = map(median, zip(*self.pairs, strict=True))
        return Usual(left, right, centre, spread, len(indices))

    def has_departed(self) -> bool:
        """Weigh the pair that is new since the last call, if any."""
        index, self.unweighed = self.unweighed, None
        if self.usual is None or index is None or self.index is None:
            return False
        self._test = self._test or Cusum(self.usual, self._least)
        return self._test.observe(index)


class SymmetryMonitor:
    """Reports after each left stride, when the right one's measures are all in."""

    def __init__(self, baseline: Baseline | None, scorer: Scorer | None) -> None:
        known = baseline.measures if baseline else {}
        self._measures = {name: _Measure(known.get(name), own[1]) for name, own in MEASURES.items()}
        self._scorer, self._turns = scorer, Turns()
        self._stances: dict[Side, deque[list[float]]] = {
            side: deque(maxlen=KPCA_STANCES) for side in ("left", "right")
        }
        self._fit: Future[float] | None = None
        self._fit_to: tuple[Floats, Floats] | None = None  # until its score has been taken
        self._kpca_auc: float | None = None
        self._since_fit = 0
        self._fresh = False

    def __getstate__(self) -> dict[str, Any]:
        """A future cannot be copied. The copy fits the same stances when it needs their score."""
        return vars(self) | {"_fit": None}

    def baseline(self) -> Baseline:
        """The symmetry of the latest strides, for the measures that have enough of them."""
        ready = {name: m for name, m in self._measures.items() if len(m.pairs) >= WINDOW}
        return Baseline({name: measure.recent() for name, measure in ready.items()})

    def add_stride(self, stride: Stride) -> list[Event]:
        measures, side = self._measures, stride.side
        self._turns.observe(stride.stride_s)
        measures["stance"].add(side, stride.stance_s, stride.stride_s)
        measures["swing"].add(side, stride.swing_s, stride.stride_s)
        measures["step"].add(side, stride.step_s, stride.stride_s)
        fresh, self._fresh = self._fresh, side == "right"
        return self._report(stride) if fresh and side == "left" else []

    def add_stance(self, stance: Stance) -> None:
        """Take a stance in its sensor's own units."""
        if stance.calibrated:
            self._measures["fz1"].add(stance.side, stance.fz1)
            self._measures["fz3"].add(stance.side, stance.fz3)
        self._measures["valley"].add(stance.side, 2 * stance.fz2 / (stance.fz1 + stance.fz3))

    def add_clearance(self, swing: Mtc) -> None:
        self._measures["mtc"].add(swing.side, swing.mtc_mm)

    def interrupt(self) -> None:
        """Pair no values across a gap."""
        for measure in self._measures.values():
            measure.left = None

    def collect(self, stance: Stance) -> None:
        """Keep a normalised stance for the kernel PCA score, and start a fit now and then."""
        if self._scorer is None or stance.side is None:
            return
        self._stances[stance.side].append(six_variables(stance))
        self._since_fit += stance.side == "right"
        left, right = self._stances.values()
        if self._since_fit >= KPCA_EVERY and min(len(left), len(right)) >= 24 and not self._fit_to:
            self._since_fit, self._fit_to = 0, (np.array(left), np.array(right))
            self._fit = self._scorer(*self._fit_to)

    def _report(self, stride: Stride) -> list[Event]:
        if self._fit_to and self._scorer and not self._fit:
            self._fit = self._scorer(*self._fit_to)
        if self._fit and self._fit.done():
            failed = self._fit.cancelled() or self._fit.exception()
            self._kpca_auc, self._fit = None if failed else round(self._fit.result(), 3), None
            self._fit_to = None
        measures = self._measures.values()
        strides = max(len(measure.indices) for measure in measures)
        if strides < FEWEST:
            return []
        stance, swing, step, fz1, fz3, valley, mtc = (
            None if measure.index is None else round(measure.index * 100) / 100
            for measure in measures
        )
        head = stride.device, None, stride.time_s, stride.detected_s
        events: list[Event] = [
            Symmetry(*head, strides, stance, swing, step, fz1, fz3, valley, mtc, self._kpca_auc)
        ]
        for name, measure in self._measures.items():
            if not self._turns.is_turning and measure.has_departed():
                events.append(_change(stride, name, measure))
        return events


def _change(stride: Stride, name: str, measure: _Measure) -> SymmetryChange:
    usual = measure.usual
    assert usual and measure.index is not None
    left, right = map(median, zip(*list(measure.pairs)[-(WINDOW + 1) // 2 :], strict=True))
    moved_left = abs(symmetry_index(left, usual.left)) >= abs(symmetry_index(right, usual.right))
    return SymmetryChange(
        stride.device,
        "left" if moved_left else "right",
        stride.time_s,
        stride.detected_s,
        name,
        round((left - usual.left if moved_left else right - usual.right) * measure.scale, 3),
        MEASURES[name][0],
        round(measure.index, 2),
        round(usual.index, 2),
    )
