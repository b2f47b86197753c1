"""Known heel strikes and toe offs of a recording."""

from dataclasses import dataclass, field

import numpy as np

from streamgait.channels import Side
from streamgait.samples import Floats

Span = tuple[float, float]
KINDS = ("heel_strike", "toe_off")
NEAR_S = 0.25


@dataclass
class Labels:
    """Event times by type and side, in seconds from the first sample.

    From a side's first label to its last, a step without a label counts as no step, except in
    `left_out`. With `partial`, as for force plates, only the time around each label is known.
    """

    times_s: dict[tuple[str, Side], list[float]] = field(default_factory=dict)
    left_out: list[Span] = field(default_factory=list)
    partial: bool = False

    def __bool__(self) -> bool:
        return any(self.times_s.values())

    def add(self, kind: str, side: Side, time_s: float) -> None:
        self.times_s.setdefault((kind, side), []).append(time_s)

    def sides(self) -> list[Side]:
        return sorted({side for (_, side), times in self.times_s.items() if times}, key=str)

    def of(self, kind: str, side: Side) -> Floats:
        return np.unique(self.times_s.get((kind, side), []))

    def covers(
        self, kind: str, side: Side, times_s: Floats, margin_s: float = NEAR_S
    ) -> np.typing.NDArray[np.bool_]:
        """At which of these times it is known whether such an event happened."""
        labels_s = self.of(kind, side)
        if not len(labels_s):
            return np.zeros(len(times_s), bool)
        inside = (times_s >= labels_s[0] - margin_s) & (times_s <= labels_s[-1] + margin_s)
        if self.partial:
            inside &= np.abs(times_s[:, None] - labels_s).min(axis=1) <= NEAR_S
        for start_s, stop_s in self.left_out:
            inside &= (times_s < start_s) | (times_s > stop_s)
        return np.asarray(inside)
