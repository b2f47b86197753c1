"""Whether a force reading rises or falls under load, and whether it is a force at all."""

import math

import numpy as np

from streamgait.intake.columns import Columns
from streamgait.intake.judge import PATIENCE_S, Judge
from streamgait.intake.polarity import Polarity, Sense
from streamgait.naming import Hints
from streamgait.samples import Floats

EAGER_S, SETTLED_STRIDES = 0.25, 2.0
"""Between two looks, before and after a verdict. Counted in strides, the looks at walkers who
started together drift apart, and do not hold up each other's events."""
BREAK_S, BREAK_ROWS = 0.05, 3
"""A hole too long for the detector to bridge, so that it starts afresh on the turned signal."""
OVERSHOOT, NEAR_ZERO, RESTING, SMOOTH = 0.2, 0.08, 0.2, 0.05
"""A rate of turn goes this share of its range to both sides of zero, and lies this near to zero
for this share of the time, in steps below this share of its range. A force does not."""


class ForceJudge(Judge):
    """The project's own names promise a reading that rises, so they wait only if it leans to fall.

    One that still leans so in doubt is withheld, since its events would most likely be wrong.
    """

    settles_units = False

    def _begin(self, columns: Columns, hints: Hints) -> None:
        self._side = self.channels[0].side
        self._polarity = Polarity()
        self._patient, self._guessed = not columns.are_own, columns.guessed
        self._turned = self.mends = bool(hints.invert)
        self._muted = False
        self._break_until_s, self._break_rows = -math.inf, 0
        self.done = hints.invert is not None
        self.holds, self.due_s = self._patient, EAGER_S

    def consider(self, times_s: Floats, values: Floats, now_s: float, last: bool) -> None:
        force = values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)
        polarity = self._polarity
        polarity.consider(times_s, force)
        sense = polarity.sense
        settled = sense in (Sense.RISES, Sense.FALLS) or polarity.is_switch
        suspect = not settled and polarity.lean is Sense.FALLS
        doubtful = not settled and sense is Sense.DOUBT
        is_axis = self._guessed and values.shape[1] == 1 and self._is_axis(force)
        if not is_axis:
            self._act_on(Sense.DOUBT if last and suspect else sense)
        self._muted = is_axis or (doubtful and suspect and not self._turned)
        self.expects = self._patient and sense is Sense.UNSEEN
        self.holds = (
            suspect
            or (doubtful and polarity.lean is Sense.OPEN)
            or (self._patient and sense in (Sense.OPEN, Sense.SUSPECT))
            or (self.expects and now_s < PATIENCE_S)
        )
        self.due_s = now_s + max(SETTLED_STRIDES * polarity.stride_s * settled, EAGER_S)
        self.done = polarity.confirmed and not self._muted
        self.mends = self._turned or self._muted or bool(self._break_rows)

    def mend(self, times_s: Floats, values: Floats, columns: tuple[int, ...]) -> Floats:
        force: Floats = values[:, columns] * (math.nan if self._muted else 1 - 2 * self._turned)
        if self._break_rows == BREAK_ROWS:
            self._break_until_s = times_s.item(0) + BREAK_S
        force[: self._break_rows] = force[times_s < self._break_until_s] = math.nan
        self._break_rows = max(self._break_rows - len(force), 0)
        return force

    def _act_on(self, sense: Sense) -> None:
        if sense in (Sense.RISES, Sense.FALLS) and self._turned != (sense is Sense.FALLS):
            self._turned = not self._turned
            self._break_rows = BREAK_ROWS * (self.passed_s is not None)
            text = (
                "the reading falls under load, so it is turned over; --invert"
                if self._turned
                else "the reading rises under load after all, so it is turned back; --no-invert"
            ) + " says so from the start"
            if self.passed_s is None:
                self._remarks.note("polarity", text, self._side)
            else:
                text += f". Any events before the gap at {self.passed_s:.1f} s are wrong"
                self._remarks.warn("polarity", text, self._side)
        elif sense is Sense.DOUBT:
            self._remarks.warn(
                "polarity",
                "it is in doubt whether the reading rises or falls under load, so events may be "
                "wrong, or withheld. Give --invert if it falls, as on a pull-up, or --no-invert",
                self._side,
            )
        elif sense is Sense.RISES and self._polarity.is_switch:
            self._remarks.note(
                "polarity",
                "the reading has two levels, and the higher is taken for load since it lasts "
                "longer; for a heel switch on a pull-up, give --invert",
                self._side,
            )

    def _is_axis(self, force: Floats) -> bool:
        force = force[np.isfinite(force)]
        low, high = (force.min(), force.max()) if len(force) else (0.0, 0.0)
        span = high - low
        is_axis = bool(
            min(-low, high) > OVERSHOOT * span
            and np.mean(np.abs(force) < NEAR_ZERO * span) > RESTING
            and np.abs(np.diff(force)).mean() < SMOOTH * span
            and self._polarity.sense is not Sense.UNSEEN
        )
        if is_axis:
            self._remarks.warn(
                "columns",
                "the value swings to both sides of zero, as an IMU's axis does and no force, so it "
                "gives no events. An IMU must send all six axes; for a force, give --channel",
                self._side,
            )
        return is_axis
