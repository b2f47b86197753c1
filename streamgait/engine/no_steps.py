"""Explains why a walker's samples give no steps. Rest is normal, and gets one note without advice.

While no strike comes, an `ActivityMeter` sums up each second of samples: whether they are valid,
and whether they show motion. `NoStepsDiagnosis` chooses its remark from those seconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamgait.channels import parse_channel
from streamgait.intake.units.gravity import MAX_PLAUSIBLE_VALUE
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats

STILL_RANGE = {"acc": 3.0, "gyr": 60.0, "toe": 100.0}
"""In m/s2, deg/s and mm. Within a second, sway keeps every axis inside this range, and a step does
not. A force has no such range, since its gain is unknown."""
MAX_PIECES = 64
"""The most blocks kept before they are reduced to their extremes. It bounds memory at any rate."""


@dataclass(frozen=True, slots=True)
class ActivitySecond:
    """What a sensor did in one second: whether it gave any valid value, and whether it moved."""

    is_valid: bool
    moves: bool


class ActivityMeter:
    """Finds out, second by second, whether one set of channels is valid and shows motion.

    The result does not depend on how the samples are cut into blocks.
    """

    def __init__(self, names: Sequence[str]) -> None:
        channels = [parse_channel(name) for name in names]
        self._still = np.array([STILL_RANGE.get(c.role, np.inf) / abs(c.gain) for c in channels])
        self._second = -1
        self._pieces: list[Floats] = []
        """The rows of the second that has begun."""
        self._whole_range = np.full((2, len(names)), np.nan)

    def add(self, times_s: Floats, values: Floats) -> list[ActivitySecond]:
        """Add rows, and return the seconds that they complete. A second with no row is left out."""
        if int(times_s.item(-1)) == self._second and len(self._pieces) < MAX_PIECES:
            self._pieces.append(values)
            return []
        seconds, cuts = [], np.flatnonzero(np.diff(times_s.astype(int))) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(times_s)]):
            if (number := int(times_s.item(start))) != self._second:
                seconds += self.flush()
            self._second = number
            self._pieces = [_extremes(*self._pieces, values[start:stop])]
        return seconds

    def flush(self) -> list[ActivitySecond]:
        """End the second that has begun, if any."""
        if not self._pieces:
            return []
        extremes, self._pieces = _extremes(*self._pieces), []
        extremes = np.where(np.abs(extremes) < MAX_PLAUSIBLE_VALUE, extremes, np.nan)
        self._whole_range = _extremes(self._whole_range, extremes)
        moves = bool((extremes[1] - extremes[0] > self._still).any())
        return [ActivitySecond(bool(np.isfinite(extremes).any()), moves)]

    @property
    def constant_values(self) -> list[float]:
        """Each channel's absolute value, if none has ever changed. Otherwise an empty list."""
        low, high = self._whole_range[:, np.isfinite(self._whole_range).all(axis=0)]
        return [] if (low < high).any() else np.abs(low).tolist()


def _extremes(*pieces: Floats) -> Floats:
    """A row of each column's lowest value, and a row of its highest. NaN is passed over."""
    rows = np.concatenate(pieces)
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])


QUIET_S = 10
"""Samples are remarked on after this many seconds without a step. An outage does not count."""
STRIDE_S = 3
"""For this long after a strike, samples are not looked at: the next strike is most likely
coming."""
HANDLING_S = 30
"""Putting a sensor on, or a phone into a pocket, moves it for less than this without a break."""
MIN_SPAN_S = 1.5
"""Fewer seconds of samples cannot give a step, since a first strike needs the swing before it."""
BRIEF_WALK_S = 5
"""A run without any step has missed a walk if its sensor moved for this long without a break, or in
most of its seconds. Sitting down, or picking something up, is over sooner."""
RESTING_READINGS = (3.3, 5.0, *(2**bits - 1 for bits in range(25)))
"""An unloaded force sensor or switch may read one value for ever: zero, or the top of its range,
in volts or in a converter's counts."""

_NOT_WALKING = "the sensor moves, but not as a leg does in walking"
WEAR_IT = "wear it on a foot, shank, thigh or the lower back, or name one with --placement"


class NoStepsDiagnosis:
    """Tells the user when a walker's samples give no steps, and what the likely cause is.

    All times count from the walker's first sample.
    """

    def __init__(self, remarks: Remarks) -> None:
        self.has_stepped = False
        self.known_cause = ""
        """A fault that was already reported, and that explains why no step is found."""
        self._remarks = remarks
        self._periods: dict[tuple[str, ...], _NoStepsPeriod] = {}
        self._last_strike_s = self._watch_from_s = self._last_s = 0.0

    def see_strike(self, time_s: float, detected_s: float) -> None:
        self.has_stepped, self._last_strike_s = True, time_s
        self._watch_from_s = detected_s + STRIDE_S
        self._periods.clear()

    def see_samples(self, block: Block, origin_s: float, from_s: float, until_s: float) -> None:
        """Look at a block's rows between two times, with no strike detected between them."""
        assert block.times_s is not None
        from_s = max(from_s, self._watch_from_s)
        if min(until_s, block.times_s.item(-1) - origin_s) < from_s:
            return
        times_s, values = block.times_s - origin_s, block.values
        if times_s.item(0) < from_s or times_s.item(-1) >= until_s:
            rows = slice(*times_s.searchsorted((from_s, until_s)))
            times_s, values = times_s[rows], values[rows]
        if not len(times_s):
            return
        if block.channels not in self._periods:
            self._periods[block.channels] = _NoStepsPeriod(block.channels)
        period, self._last_s = self._periods[block.channels], times_s.item(-1)
        for second in period.activity.add(times_s, values):
            period.add(second)
            if period.seconds + STRIDE_S * self.has_stepped >= QUIET_S:
                self._explain_period(period)

    def finish(self) -> None:
        """Explain a run that has ended without any step."""
        if self.has_stepped or not self._periods:
            return
        periods = list(self._periods.values())
        for period in periods:
            for second in period.activity.flush():
                period.add(second)
        if cause := self._cause_at_the_end(periods):
            self._remarks.warn("steps", f"no step was found: {cause}")
        else:
            text = "no step was found, which is normal if nobody walked"
            self._remarks.note("steps", text, key="rest")

    def _explain_period(self, period: "_NoStepsPeriod") -> None:
        since = f"from {self._last_strike_s:.0f} s on, " * self.has_stepped
        head = f"{since}no step for {QUIET_S} s"
        if not self.has_stepped and (cause := self._fault([period])):
            self._remarks.warn("steps", f"{head}: {cause}", key="no steps")
        elif not self.has_stepped and period.moving_s >= HANDLING_S:
            text = f"no step for {HANDLING_S} s: {_NOT_WALKING}; {period.advice}"
            self._remarks.warn("steps", text, key="no steps")
        elif period.moving_s >= QUIET_S:
            self._remarks.note("steps", f"{head}: {_NOT_WALKING}", key="motion")
        elif period.resting_s >= STRIDE_S and (self.has_stepped or not self._has_warned()):
            self._remarks.note("steps", f"{head}, which is normal while nobody walks", key="rest")

    def _has_warned(self) -> bool:
        return any(remark.problem for remark in self._remarks)

    def _fault(self, periods: list["_NoStepsPeriod"]) -> str:
        """The fault that explains the lack of steps, or an empty string if none is known."""
        if self.known_cause or any(period.was_valid for period in periods):
            return self.known_cause
        return "no valid values reach the detector"

    def _cause_at_the_end(self, periods: list["_NoStepsPeriod"]) -> str:
        if fault := self._fault(periods):
            return fault
        if self._last_s < MIN_SPAN_S:
            return f"the samples span only {self._last_s:.2g} s, and a step takes {MIN_SPAN_S:g} s"
        if moving := [period for period in periods if period.may_have_walked]:
            return f"{_NOT_WALKING}; {moving[0].advice}"
        constants = [period.activity.constant_values for period in periods]
        if all(constants) and not set().union(*constants) <= set(RESTING_READINGS):
            return "the sensor seems stuck, since its value never changed; check its wiring"
        return "a warning above may say why" if self._has_warned() else ""


class _NoStepsPeriod:
    """How long one set of channels has rested and moved since the last step."""

    def __init__(self, channels: tuple[str, ...]) -> None:
        self.activity = ActivityMeter(channels)
        self._channels = channels
        self.seconds = 0
        self.was_valid = False
        self.resting_s = self.moving_s = self._longest_moving_s = 0
        """In seconds: the current run of rest, the current run of motion, and the longest such."""

    def add(self, second: ActivitySecond) -> None:
        self.seconds += 1
        self.was_valid |= second.is_valid
        self.resting_s = self.resting_s + 1 if second.is_valid and not second.moves else 0
        self.moving_s = self.moving_s + 1 if second.moves else 0
        self._longest_moving_s = max(self._longest_moving_s, self.moving_s)

    @property
    def advice(self) -> str:
        """What to do about motion without steps. Only an IMU of unstated place has an option."""
        channels = map(parse_channel, self._channels)
        is_unplaced = any(channel.role == "acc" and not channel.place for channel in channels)
        remedy = WEAR_IT if is_unplaced else "see docs/troubleshooting.md for the likely causes"
        return f"if this is a walk, {remedy}"

    @property
    def may_have_walked(self) -> bool:
        return self._longest_moving_s >= BRIEF_WALK_S or 2 * self._longest_moving_s > self.seconds
