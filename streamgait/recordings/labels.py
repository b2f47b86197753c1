"""Known heel strikes and toe offs of a recording."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from streamgait.channels import Side
from streamgait.samples import Floats

Span = tuple[float, float]
KINDS = ("heel_strike", "toe_off")
NEAR_S = 0.25
_EVENT = re.compile(
    r"(left|right|l|r)?(?:(footstrike|heelstrike|initialcontact|hs|fs|ic|on)|"
    r"(footoff|toeoff|to|fo|off))(?:gs)?(left|right)?"
)


@dataclass
class Labels:
    """Event times by type and side, in seconds from the first sample.

    From a side's first label to its last, a step without a label counts as no step, except in
    `left_out`. With `partial`, as for force plates, only the time around each label is known.
    With `spans`, those times of each side are known instead, also if there is no step in them.
    `scatter_s` is how far a label may lie from its event.
    """

    times_s: dict[tuple[str, Side], list[float]] = field(default_factory=dict)
    left_out: list[Span] = field(default_factory=list)
    partial: bool = False
    spans: dict[Side, list[Span]] | None = None
    scatter_s: float = 0.01

    def __bool__(self) -> bool:
        return any(self.times_s.values())

    def add(self, kind: str, side: Side, time_s: float) -> None:
        self.times_s.setdefault((kind, side), []).append(time_s)

    def sides(self) -> list[Side]:
        labelled = {side for (_, side), times in self.times_s.items() if times}
        return sorted(labelled | set(self.spans or ()), key=str)

    def of(self, kind: str, side: Side) -> Floats:
        return np.unique(self.times_s.get((kind, side), []))

    def covers(
        self, kind: str, side: Side, times_s: Floats, margin_s: float = NEAR_S
    ) -> np.typing.NDArray[np.bool_]:
        """At which of these times it is known whether such an event happened."""
        labels_s = self.of(kind, side)
        inside = np.zeros(len(times_s), bool)
        if self.spans is not None and (len(labels_s) or not self):
            for start_s, stop_s in self.spans.get(side, ()):
                inside |= (times_s >= start_s) & (times_s <= stop_s)
        elif len(labels_s):
            inside = (times_s >= labels_s[0] - margin_s) & (times_s <= labels_s[-1] + margin_s)
        else:
            return inside
        if self.partial:
            inside &= np.abs(times_s[:, None] - labels_s).min(axis=1) <= NEAR_S
        for start_s, stop_s in self.left_out:
            inside &= (times_s < start_s) | (times_s > stop_s)
        return np.asarray(inside)


def labels_by_name(named: Iterable[tuple[str, float]], start_s: float) -> Labels:
    """From a lab's stored events, with names such as `Left Foot Strike` or `RTO`."""
    events = [
        (match, time_s)
        for name, time_s in named
        if (match := _EVENT.fullmatch(re.sub("[^a-z]|general", "", name.lower())))
    ]
    # Some labs store each contact twice. Those from the force plates, ON and OFF, are the better.
    from_plates = [event for event in events if (event[0][2] or event[0][3]) in ("on", "off")]
    labels = Labels()
    for match, time_s in from_plates or events:
        if side := match[1] or match[4]:
            kind = "heel_strike" if match[2] else "toe_off"
            labels.add(kind, "left" if side[0] == "l" else "right", round(time_s - start_s, 5))
    labels.partial = all(len(times_s) < 3 for times_s in labels.times_s.values())
    return labels
