"""The markers' unit and vertical axis from how they lie and move, where that leaves no doubt."""

from dataclasses import replace

import numpy as np

from streamgait.channels import SIDES
from streamgait.intake.columns import Columns
from streamgait.intake.geometry import (
    STEP_MM,
    Evidence,
    is_swapped,
    lifts_of,
    may_stand_on_z,
    suits_z,
    unit_of,
    up_of,
)
from streamgait.intake.judge import PATIENCE_S, WINDOW_S, Judge
from streamgait.naming import Hints, stand_upright
from streamgait.samples import Floats

_OTHER_END = {"toe": "heel", "heel": "toe"}
FIRST_S, INTERVAL_S = 0.1, 1.0
"""The first look comes before any event could."""
SWAY_MM = 2 * STEP_MM
"""A foot that has moved less has only been shifted."""
MOVED_S = WINDOW_S - 2 * INTERVAL_S
"""How much movement is waited for: what fits into the window."""


class MarkerJudge(Judge):
    """Samples wait, unless they may well be in millimetres with z up, as the project has them."""

    def _begin(self, columns: Columns, hints: Hints) -> None:
        self._given, self._up, self._likely_up = self.channels, hints.up, columns.up
        self._own = columns.are_own
        self._moved_s: float | None = None
        self._set("mm", self._up or self._likely_up or "z")
        stated = bool(self._up) and all(channel.unit for channel in self._given)
        self.done = stated and not any(channel.role == "heel" for channel in self._given)
        self.holds = self._open = not stated
        self.mends = True
        self.due_s = FIRST_S

    def consider(self, times_s: Floats, values: Floats, now_s: float, last: bool) -> None:
        first, self.due_s = self.due_s == FIRST_S, now_s + INTERVAL_S
        before = self.channels
        evidence = Evidence(self._given, times_s, _without_hidden(values))
        unit, reason = ("mm", "") if all(c.unit for c in self._given) else unit_of(evidence)
        self._set(unit or "mm", "z")
        evidence = replace(evidence, channels=self.channels)
        if self._moved_s is None and evidence.moves:
            is_sway = unit and lifts_of(evidence).max() < SWAY_MM
            self._moved_s = None if is_sway else now_s
        ripe = last or (self._moved_s is not None and now_s - self._moved_s >= MOVED_S)
        if not (ripe or first or self._open):
            self.channels = before
            return
        up, why = (
            (self._up, "") if self._up else up_of(evidence, self._likely_up) if ripe else ("", "")
        )
        self._set(unit or "mm", up or self._likely_up or "z")
        if ripe and (last or up or lifts_of(evidence).max() > STEP_MM):
            self._conclude(evidence, unit, reason, up, why)
            self._unswap(evidence, "" if self.doubt else up or self._likely_up or "z")
            self._set(unit or "mm", up or self._likely_up or "z")
        elif ripe:
            self._moved_s = None  # That was only sway.
        plain = (bool(unit) or self._own) and (self._up or may_stand_on_z(evidence, self._own))
        self._open &= not plain
        self.holds = self._open and (now_s < PATIENCE_S or self._moved_s is not None)
        self.expects = self._open and not self.holds

    def mend(self, times_s: Floats, values: Floats, columns: tuple[int, ...]) -> Floats | None:
        return (
            None if np.count_nonzero(values) == values.size else _without_hidden(values[:, columns])
        )

    def _set(self, unit: str, up: str) -> None:
        self.channels = [stand_upright(replace(c, unit=c.unit or unit), up) for c in self._given]

    def _unswap(self, evidence: Evidence, up: str) -> None:
        for side in SIDES:
            if not (reason := is_swapped(evidence, side, up)):
                continue
            self._given = [
                replace(c, role=_OTHER_END.get(c.role, c.role)) if c.side == side else c
                for c in self._given
            ]
            self._remarks.warn(
                "columns",
                f"the labels of heel and toe are swapped, since {reason}, and are read the other "
                "way round. Relabel them, or map them with --channel: live, the first steps are "
                "wrong until then",
                side,
            )

    def _conclude(self, evidence: Evidence, unit: str, reason: str, up: str, why: str) -> None:
        facts = [f"marker is in {unit}, {reason}"] * bool(reason)
        doubts = (
            []
            if unit
            else ["the markers have no unit; state it with --unit marker=mm or --unit marker=m"]
        )
        if why and up != self._likely_up:
            facts.append(f"{up} is up, going by {why}")
        elif not (up or self._likely_up) and unit:
            if not suits_z(evidence):
                doubts.append(
                    "the data leave the vertical axis in doubt; state it with --up x, y or z"
                )
            else:
                facts.append("z is up, by default; --up names another axis")
        self.doubt, self.done = "; ".join(doubts), True
        if facts or doubts:
            (self._remarks.warn if doubts else self._remarks.note)(
                "scale", "; ".join(facts + doubts)
            )


def _without_hidden(values: Floats) -> Floats:
    """Many labs write a hidden marker as 0, 0, 0."""
    markers = values.reshape(len(values), -1, 3)
    return np.where(markers.any(axis=2, keepdims=True), markers, np.nan).reshape(values.shape)
