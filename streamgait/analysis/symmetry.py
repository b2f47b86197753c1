"""Rolling symmetry indices, and an alarm for a lasting change from the walker's own baseline.

A *pair* is a left value of one measure and the right value after it. The alarm is Page's cumulative
sum (CUSUM) over the pairs' indices, with turns left out. Strides are not independent, and an index
may flip between two levels. So each pair's contribution is limited, and a few pairs cannot raise an
alarm, however far off they lie.
"""

from collections import deque
from concurrent.futures import Future
from statistics import median, quantiles
from typing import Any

import numpy as np

from streamgait.analysis.baseline import Baseline, MeasureBaseline
from streamgait.analysis.settings import Scorer
from streamgait.channels import Side
from streamgait.events import Event, Mtc, Stance, Stride, Symmetry, SymmetryChange
from streamgait.samples import Floats

ALARM_PAIRS = 9.0
"""The sum that raises an alarm. A pair adds from -1, at the usual level, to 1, at two margins
off."""
DRIFT, MAX_DRIFT = 0.02, 2.0
"""A sensor's gain drifts, and its timing with it. So the usual level follows the index by the first
share of a margin for each pair, and by the second number of margins in all. A slow change must
therefore be larger to raise an alarm."""
TURN_SHARE, TURN_MEMORY = 0.1, 9
"""A stride whose time is this share off the median of this many last ones is a turn or a halt."""


class Cusum:
    """Page's cumulative sum test of whether a symmetry index has left its baseline, up or down.

    Distances are counted in *margins*. A margin is the walker's own spread, or `min_change` if that
    is larger.
    """

    def __init__(self, usual: MeasureBaseline, min_change: float) -> None:
        self._usual, self._margin = usual.index, max(min_change, usual.spread)
        self._drift = 0.0
        self._rise = self._fall = 0.0
        self._alarmed = False

    def observe(self, index: float) -> bool:
        """Add a pair's index. True at an alarm, which can recur only after the sum is back at 0."""
        off = (index - self._usual) / self._margin - self._drift
        self._rise, self._fall = _accumulate(self._rise, off), _accumulate(self._fall, -off)
        evidence, was_alarmed = max(self._rise, self._fall), self._alarmed
        self._alarmed = evidence > 0 if was_alarmed else evidence >= ALARM_PAIRS
        if not self._alarmed:
            self._drift = _clip(self._drift + _clip(off, DRIFT), MAX_DRIFT)
        return self._alarmed and not was_alarmed


def _accumulate(evidence: float, off: float) -> float:
    return min(max(evidence + _clip(off - 1, 1.0), 0.0), ALARM_PAIRS)


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class TurnDetector:
    """Recognises turns by their break in the stride rhythm, since an insole sees no heading."""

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
"""The pairs behind each reported index. It is their median, which follows a change after eight."""
MIN_PAIRS = 5
"""The fewest pairs that give an index."""
SKIPPED_PAIRS, BASELINE_PAIRS = 3, 30
"""The first pairs, in which the walk gets going, are skipped. The next ones make the baseline."""
UPPER_QUARTILE_SDS = 1.15
"""The upper quartile of a normal variable's distances from its mean, in standard deviations."""
KPCA_STANCES, KPCA_EVERY = 48, 12
"""The stances of each foot behind a kernel PCA score, and the right stances between two fits."""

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


class _SymmetryMeasure:
    """Follows one measure's symmetry index, such as that of stance time, and tests it for change.

    It pairs each right value with the left one before it.
    """

    def __init__(self, usual: MeasureBaseline | None, min_change: float) -> None:
        self.usual, self._min_change = usual, min_change
        self._test: Cusum | None = None
        self.left: tuple[float, float] | None = None
        self.scale = 1.0
        self.index: float | None = None
        self.untested: float | None = None
        self.pairs: deque[tuple[float, float]] = deque(maxlen=BASELINE_PAIRS)
        self.indices: deque[float] = deque(maxlen=WINDOW)
        self._count = 0

    def add(self, side: Side, value: float | None, scale: float = 1.0) -> None:
        """Add one side's value, and update the index if that completes a pair.

        `pairs` holds the values divided by their `scale`. For times, that is the stride's time, so
        that a change of pace is not taken for a change of one side.
        """
        if side == "left":
            self.left = None if value is None else (value, scale)
        elif side and value is not None and self.left is not None:
            self.scale = (self.left[1] + scale) / 2
            self.pairs.append((self.left[0] / self.scale, value / self.scale))
            self.indices.append(symmetry_index(self.left[0], value))
            self.untested = self.indices[-1]
            self.left, self._count = None, self._count + 1
            if self._count >= MIN_PAIRS:
                self.index = sorted(self.indices)[len(self.indices) // 2]
            if self.usual is None and self._count == SKIPPED_PAIRS + BASELINE_PAIRS:
                self.usual = self.recent()

    def recent(self) -> MeasureBaseline:
        """The baseline that the latest pairs would make."""
        indices = [symmetry_index(*pair) for pair in self.pairs]
        centre = median(indices)
        # Unlike the median, the quartile covers both levels of an index that flips between two.
        spread = quantiles([abs(index - centre) for index in indices])[2] / UPPER_QUARTILE_SDS
        left, right = map(median, zip(*self.pairs, strict=True))
        return MeasureBaseline(left, right, centre, spread, len(indices))

    def raises_alarm(self) -> bool:
        """Test the pair that is new since the last call, if any. True if it raises the alarm."""
        index, self.untested = self.untested, None
        if self.usual is None or index is None or self.index is None:
            return False
        self._test = self._test or Cusum(self.usual, self._min_change)
        return self._test.observe(index)


class SymmetryMonitor:
    """Compares a walker's left and right strides, and makes the symmetry events and alarms.

    It reports after each left stride, when all measures of the right stride before it are in.
    """

    def __init__(self, baseline: Baseline | None, scorer: Scorer | None) -> None:
        known = baseline.measures if baseline else {}
        self._measures = {
            name: _SymmetryMeasure(known.get(name), min_change)
            for name, (_, min_change) in MEASURES.items()
        }
        self._scorer, self._turns = scorer, TurnDetector()
        self._stances: dict[Side, deque[list[float]]] = {
            side: deque(maxlen=KPCA_STANCES) for side in ("left", "right")
        }
        self._fit: Future[float] | None = None
        self._fit_data: tuple[Floats, Floats] | None = None  # until its score has been taken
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
        has_enough = min(len(left), len(right)) >= 24
        if self._since_fit >= KPCA_EVERY and has_enough and not self._fit_data:
            self._since_fit, self._fit_data = 0, (np.array(left), np.array(right))
            self._fit = self._scorer(*self._fit_data)

    def _report(self, stride: Stride) -> list[Event]:
        if self._fit_data and self._scorer and not self._fit:
            self._fit = self._scorer(*self._fit_data)
        if self._fit and self._fit.done():
            failed = self._fit.cancelled() or self._fit.exception()
            self._kpca_auc, self._fit = None if failed else round(self._fit.result(), 3), None
            self._fit_data = None
        measures = self._measures.values()
        strides = max(len(measure.indices) for measure in measures)
        if strides < MIN_PAIRS:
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
            if not self._turns.is_turning and measure.raises_alarm():
                events.append(_change(stride, name, measure))
        return events


def _change(stride: Stride, name: str, measure: _SymmetryMeasure) -> SymmetryChange:
    """The event for an alarm. It names the side that has moved further from its baseline."""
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
