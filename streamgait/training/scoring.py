"""Scores detected events against labels, by matching them one to one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamgait.events import Event
from streamgait.recordings.recording import Labels
from streamgait.samples import Floats


def match(truth_s: Floats, found_s: Floats, tolerance_s: float) -> list[tuple[int, int]]:
    """Pair each label with at most one detection within the tolerance, the closest pairs first."""
    order = np.argsort(found_s)
    reach_s = tolerance_s + 1e-9
    first, last = np.searchsorted(found_s[order], [truth_s - reach_s, truth_s + reach_s])
    candidates = sorted(
        (abs(found_s[found] - time_s), label, int(found))
        for label, time_s in enumerate(truth_s)
        for found in order[first[label] : last[label]]
    )
    pairs: dict[int, int] = {}
    taken = set()
    for _, label, found in candidates:
        if label not in pairs and found not in taken:
            pairs[label] = found
            taken.add(found)
    return sorted(pairs.items())


@dataclass
class Score:
    """Counts the hits, misses and false detections of one event type, over any number of walks.

    Each hit has an entry in `errors_s` and `delays_s`, both measured from its label.
    """

    kind: str
    tolerance_s: float
    labelled: int = 0
    false: int = 0
    errors_s: list[float] = field(default_factory=list)
    delays_s: list[float] = field(default_factory=list)

    def add(self, labels: Labels, events: Iterable[Event]) -> "Score":
        """Add one walk. Labels and events count only where the labels are known to be complete."""
        events = [event for event in events if event.type == self.kind]
        for side in labels.sides():
            own = [event for event in events if event.side == side]
            found_s = np.array([event.time_s for event in own])
            truth_s = labels.of(self.kind, side)
            counted = labels.covers(self.kind, side, truth_s)
            unmatched = labels.covers(self.kind, side, found_s, self.tolerance_s)
            for label, found in match(truth_s, found_s, self.tolerance_s):
                unmatched[found] = False
                if counted[label]:
                    self.errors_s.append(found_s[found] - truth_s[label])
                    self.delays_s.append(own[found].detected_s - truth_s[label])
            self.labelled += int(counted.sum())
            self.false += int(unmatched.sum())
        return self

    @property
    def recall(self) -> float:
        return len(self.errors_s) / max(self.labelled, 1)

    @property
    def precision(self) -> float:
        return len(self.errors_s) / max(len(self.errors_s) + self.false, 1)

    @property
    def f1(self) -> float:
        return 2 * len(self.errors_s) / max(self.labelled + len(self.errors_s) + self.false, 1)

    def summary(self) -> dict[str, float | None]:
        """The figures for a model's card. Errors and delays are None if nothing was matched."""
        errors_ms, delays_ms = np.array(self.errors_s) * 1e3, np.array(self.delays_s) * 1e3
        hit = bool(self.errors_s)
        return {
            "tolerance_ms": round(self.tolerance_s * 1e3),
            "labelled": self.labelled,
            "precision": round(self.precision, 4),
            "recall": round(self.recall, 4),
            "f1": round(self.f1, 4),
            "error_ms": round(float(np.abs(errors_ms).mean()), 2) if hit else None,
            "bias_ms": round(float(errors_ms.mean()), 2) if hit else None,
            "delay_median_ms": round(float(np.median(delays_ms)), 1) if hit else None,
            "delay_p99_ms": round(float(np.percentile(delays_ms, 99)), 1) if hit else None,
        }


WalkResult = tuple[Labels, Sequence[Event]]
"""A walk's labels, and the events that were detected in it."""


def score(outcomes: Iterable[WalkResult], kind: str, tolerance_s: float) -> Score:
    total = Score(kind, tolerance_s)
    for labels, events in outcomes:
        total.add(labels, events)
    return total
