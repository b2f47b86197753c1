"""Says why samples give no steps. Rest is normal, and gets one note without advice.

What a sensor's samples do in each second: whether they are valid, change, or show motion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamgait.channels import parse_channel
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats

STILL_RANGE = {"acc": 3.0, "gyr": 60.0, "toe": 100.0}
"""In m/s2, deg/s and mm. Within a second, sway keeps every axis inside this range, and a step does
not. A force has no such range, since its gain is unknown."""
LARGEST_VALUE = 1e12
"""A value beyond this is garbled, and the engine takes it for missing."""
MAX_PIECES = 64
"""Blocks that are kept before they are summed up. It bounds the memory, whatever the rate."""


@dataclass(frozen=True, slots=True)
class Second:
    """One second of samples. `is_valid` means that it holds any value at all."""

    is_valid: bool
    moves: bool


class Activity:
    """Sums up one set of channels second by second, however its samples are cut into blocks."""

    def __init__(self, names: Sequence[str]) -> None:
        channels = [parse_channel(name) for name in names]
        self._still = np.array([STILL_RANGE.get(c.role, np.inf) / abs(c.gain) for c in channels])
        self._number = -1
        self._pieces: list[Floats] = []
        """The rows of the second that has begun."""
        self._whole_range = np.full((2, len(names)), np.nan)

    def take(self, times_s: Floats, values: Floats) -> list[Second]:
        """The seconds that these rows complete. A second without any row is left out."""
        if int(times_s.item(-1)) == self._number and len(self._pieces) < MAX_PIECES:
            self._pieces.append(values)
            return []
        seconds, cuts = [], np.flatnonzero(np.diff(times_s.astype(int))) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(times_s)]):
            if (number := int(times_s.item(start))) != self._number:
                seconds += self.flush()
            self._number = number
            self._pieces = [_extremes(*self._pieces, values[start:stop])]
        return seconds

    def flush(self) -> list[Second]:
        """End the second that has begun, if any."""
        if not self._pieces:
            return []
        own, self._pieces = _extremes(*self._pieces), []
        own = np.where(np.abs(own) < LARGEST_VALUE, own, np.nan)
        self._whole_range = _extremes(self._whole_range, own)
        return [Second(bool(np.isfinite(own).any()), bool((own[1] - own[0] > self._still).any()))]

    @property
    def constant_values(self) -> list[float]:
        """Each channel's size, if no channel has changed in any second so far. Else it is empty."""
        low, high = self._whole_range[:, np.isfinite(self._whole_range).all(axis=0)]
        return [] if (low < high).any() else np.abs(low).tolist()


def _extremes(*pieces: Floats) -> Floats:
    """A row of each column's lowest value, and a row of its highest. NaN is passed over."""
    rows = np.concatenate(pieces)
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])


QUIET_S = 10
"""Samples are remarked on after this many seconds without a step. An outage does not count."""
STRIDE_S = 3
"""For so long after a strike, samples are not looked at: the next strike is most likely coming."""
HANDLING_S = 30
"""Putting a sensor on, or a phone into a pocket, moves it for less than this on end."""
SHORTEST_S = 1.5
"""A first strike needs the swing before it."""
BRIEF_WALK_S = 5
"""A run without any step has missed a walk if its sensor moved for so long on end, or in most of
its seconds. Sitting down, or picking something up, is over sooner."""
RESTING_READINGS = (3.3, 5.0, *(2**bits - 1 for bits in range(25)))
"""An unloaded force sensor or switch may read one value for ever: zero, or the top of its range,
in volts or in a converter's counts."""

_NOT_WALKING = "the sensor moves, but not as a leg does in walking"
WEAR_IT = "wear it on a foot, shank, thigh or the lower back, or name one with --placement"


class NoStepsDiagnosis:
    """Follows one walker's samples and strikes. Times count from the walker's first sample."""

    def __init__(self, remarks: Remarks) -> None:
        self.has_stepped = False
        self.known_cause = ""
        """A fault that was already reported, and that explains why no step is found."""
        self._remarks = remarks
        self._spells: dict[tuple[str, ...], _Spell] = {}
        self._stepped_s = self._looks_from_s = self._last_s = 0.0

    def see_strike(self, time_s: float, detected_s: float) -> None:
        self.has_stepped, self._stepped_s = True, time_s
        self._looks_from_s = detected_s + STRIDE_S
        self._spells.clear()

    def see_samples(self, block: Block, origin_s: float, from_s: float, until_s: float) -> None:
        """Look at a block's rows between two times, with no strike detected between them."""
        assert block.times_s is not None
        from_s = max(from_s, self._looks_from_s)
        if min(until_s, block.times_s.item(-1) - origin_s) < from_s:
            return
        times_s, values = block.times_s - origin_s, block.values
        if times_s.item(0) < from_s or times_s.item(-1) >= until_s:
            rows = slice(*times_s.searchsorted((from_s, until_s)))
            times_s, values = times_s[rows], values[rows]
        if not len(times_s):
            return
        if block.channels not in self._spells:
            self._spells[block.channels] = _Spell(block.channels)
        spell, self._last_s = self._spells[block.channels], times_s.item(-1)
        for second in spell.activity.take(times_s, values):
            spell.add(second)
            if spell.seconds + STRIDE_S * self.has_stepped >= QUIET_S:
                self._explain_spell(spell)

    def finish(self) -> None:
        """Explain a run that has ended without any step."""
        if self.has_stepped or not self._spells:
            return
        spells = list(self._spells.values())
        for spell in spells:
            for second in spell.activity.flush():
                spell.add(second)
        if cause := self._cause_at_the_end(spells):
            self._remarks.warn("steps", f"no step was found: {cause}")
        else:
            text = "no step was found, which is normal if nobody walked"
            self._remarks.note("steps", text, key="rest")

    def _explain_spell(self, spell: "_Spell") -> None:
        since = f"from {self._stepped_s:.0f} s on, " * self.has_stepped
        head = f"{since}no step for {QUIET_S} s"
        if not self.has_stepped and (cause := self._fault([spell])):
            self._remarks.warn("steps", f"{head}: {cause}", key="no steps")
        elif not self.has_stepped and spell.moving_s >= HANDLING_S:
            text = f"no step for {HANDLING_S} s: {_NOT_WALKING}; {spell.advice}"
            self._remarks.warn("steps", text, key="no steps")
        elif spell.moving_s >= QUIET_S:
            self._remarks.note("steps", f"{head}: {_NOT_WALKING}", key="motion")
        elif spell.resting_s >= STRIDE_S and (self.has_stepped or not self._has_warned()):
            self._remarks.note("steps", f"{head}, which is normal while nobody walks", key="rest")

    def _has_warned(self) -> bool:
        return any(remark.problem for remark in self._remarks)

    def _fault(self, spells: list["_Spell"]) -> str:
        if self.known_cause or any(spell.was_valid for spell in spells):
            return self.known_cause
        return "no valid values reach the detector"

    def _cause_at_the_end(self, spells: list["_Spell"]) -> str:
        if fault := self._fault(spells):
            return fault
        if self._last_s < SHORTEST_S:
            return f"the samples span only {self._last_s:.2g} s, and a step takes {SHORTEST_S:g} s"
        if moving := [spell for spell in spells if spell.may_have_walked]:
            return f"{_NOT_WALKING}; {moving[0].advice}"
        constants = [spell.activity.constant_values for spell in spells]
        if all(constants) and not set().union(*constants) <= set(RESTING_READINGS):
            return "the sensor seems stuck, since its value never changed; check its wiring"
        return "a warning above may say why" if self._has_warned() else ""


class _Spell:
    """What one set of channels has done since the last step."""

    def __init__(self, channels: tuple[str, ...]) -> None:
        self.activity = Activity(channels)
        self._channels = channels
        self.seconds = 0
        self.was_valid = False
        self.resting_s = self.moving_s = self._longest_moving_s = 0
        """For how many seconds on end it has rested or moved by now, and moved at the most."""

    def add(self, second: Second) -> None:
        self.seconds += 1
        self.was_valid |= second.is_valid
        self.resting_s = self.resting_s + 1 if second.is_valid and not second.moves else 0
        self.moving_s = self.moving_s + 1 if second.moves else 0
        self._longest_moving_s = max(self._longest_moving_s, self.moving_s)

    @property
    def advice(self) -> str:
        """For motion without steps. Only an IMU of unstated place points to an option."""
        is_unplaced = any(
            c.role == "acc" and not c.place for c in map(parse_channel, self._channels)
        )
        remedy = WEAR_IT if is_unplaced else "see docs/troubleshooting.md for the likely causes"
        return f"if this is a walk, {remedy}"

    @property
    def may_have_walked(self) -> bool:
        return self._longest_moving_s >= BRIEF_WALK_S or 2 * self._longest_moving_s > self.seconds
