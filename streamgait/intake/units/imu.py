"""An IMU's units from its signal: acceleration by gravity, angular rate by a walker's turns."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from streamgait.channels import GRAVITY_M_S2, IMU, gain_of, vector
from streamgait.intake.columns import Columns
from streamgait.intake.units.base import PATIENCE_S, SignalCheck
from streamgait.intake.units.gravity import finite, lengths, unit_by_gravity
from streamgait.naming import Hints
from streamgait.samples import Floats

EAGER_S, IDLE_S = 0.1, 0.8
"""Between two looks. A swing lasts three times the first, so a verdict is there by its strike. The
second is within the lead-in that a resting sensor's samples wait for."""
JOLT_G, NUDGE_G = 0.3, 0.1
"""Departures from gravity that standing does not reach: a leg's, and a slow walker's trunk's."""
WALK_S, GENTLE_S = 0.8, 5.0
"""Two strides bring this long of jolts. A gentler walk is judged this long after its first."""
WEIGHTLESS = 10.0
"""The peaks of a walk stay below this many times the acceleration at its calmest."""
PEAKS = {"rad/s": (0.15, 35.0), "deg/s": (35.0, 2000.0), "mdeg/s": (65_536.0, 2e6)}
"""A body's fastest turns in each unit. What lies between the last two is counts."""
MAX_RAD_S_A_G, SLOW_WALK_G = 30.0, 0.4
"""Of the peak rate for each g of jolts. A trunk's deg/s lie above, and a leg's rad/s below.
Smaller jolts count as the second, since a slow leg still turns at 10 rad/s."""
RUNNING_G = 2.5
"""The most that a running leg feels at its calmest."""
TURNS_AT_ONE_G = {"": 330.0, "foot": 330.0, "shank": 330.0, "thigh": 190.0, "trunk": 70.0}
"""In deg/s. The usual peak rate is this times the root of the jolts in g. The detector bears a
scale that is off by half."""
LEAST_TURN_A_G, HARD_G = 80.0, 0.7
"""In twelve labs' walks, a leg's peak rate is never below 140 deg/s for each g of hard jolts."""
MAX_LEG_RAD_S = 15.0
"""A walking leg's peak rate stays below this number in rad/s, and far above it in deg/s."""
RESTING_COUNTS = "~131/dps"
"""The finest usual scale, which makes a resting sensor's bias harmless."""
WRAP_JUMP, WRAP_RANGE = 0.8, 2.0
"""Where no value is negative, a step over this share of the largest is an overflow, if that is
this many times the usual size. The noise of a resting sensor is not."""
CLIPPED = 1e-3
"""How exactly the range is known from the largest value seen, as a share of it."""
NO_GYROSCOPE = "no gyroscope"
"""The key of the warning that the columns taken for gyr may hold something else."""


@dataclass(frozen=True)
class _Motion:
    """A window, in the sensor's own numbers. `turn` and `jolt_g` are usual peaks, not spikes."""

    gravity: float
    peak: float
    turn: float
    jolt_g: float
    jolts_s: float
    since_s: float
    turns: bool

    @classmethod
    def of(cls, times_s: Floats, acc: Floats, gyr: Floats) -> "_Motion":
        sizes, rates = lengths(acc), lengths(gyr)
        calm = float(np.sort(rates)[len(rates) // 5])
        gravity = _gravity(acc, rates)
        jolts_g = np.abs(sizes / max(gravity, 1e-9) - 1)
        jolts = np.flatnonzero(jolts_g > JOLT_G)
        period_s = float(np.median(np.diff(times_s)))
        if not len(jolts) and (jolts_g > NUDGE_G).sum() * period_s >= WALK_S / 2:
            jolts = np.flatnonzero(jolts_g > NUDGE_G)
        first = jolts[0] if len(jolts) else 0
        turn, peak = np.percentile(rates[first:], [95, 99]).tolist()
        jolt_g = float(np.percentile(jolts_g[first:], 90))
        since_s = float(times_s[-1] - times_s[first]) * bool(len(jolts))
        turns = peak >= 4 * calm  # So does a sensor without a gyroscope.
        return cls(gravity, peak, turn, jolt_g, len(jolts) * period_s, since_s, turns)


class ImuCheck(SignalCheck):
    """Samples wait while a unit is open, but not those that show m/s2 and deg/s at a glance."""

    def _begin(self, columns: Columns, hints: Hints) -> None:
        quantities = tuple(channel.quantity for channel in self.channels)
        self._has_gyr, self._place = quantities == vector(*IMU), self.channels[0].place
        self._stated = {"gyr": "deg/s"} | {channel.role: channel.unit for channel in self.channels}
        self._own, self._has_told = columns.are_own, False
        self._wraps = dict.fromkeys(IMU, 0.0)
        self._open = self.holds = not all(self._stated.values())
        self._seen_s, self._last = -math.inf, np.zeros(len(self.channels))
        self.done = not self._has_gyr and quantities != vector("acc")
        self.due_s = EAGER_S

    def consider(self, times_s: Floats, values: Floats, now_s: float, last: bool) -> None:
        self.due_s = now_s + (EAGER_S if self.holds else IDLE_S)
        early = self._open and self.holds
        if not (last or early or _stirs(values[times_s > self._seen_s, :3])):
            return
        self._seen_s = times_s.item(-1)
        usable = (np.abs(values) < 1e12).all(axis=1)
        times_s, values = times_s[usable], values[usable]
        values = values if self._has_gyr else np.pad(values, ((0, 0), (0, 3)))
        if len(values) < 5:
            self.holds &= now_s < PATIENCE_S
            return
        self._find_wraps(values)
        acc, gyr = np.hsplit(self._unwrapped(values), 2)
        motion = _Motion.of(times_s, acc, gyr)
        walks = motion.jolts_s >= WALK_S and (motion.turns or motion.since_s >= GENTLE_S)
        moved = motion.turns and (last or motion.since_s >= GENTLE_S) and motion.since_s > 0
        counts = bool((gyr == gyr.round()).all() and gyr.any())
        rests = self._open and now_s >= PATIENCE_S and not motion.since_s
        units, reasons = self._units(motion, counts, walks or moved, rests)
        if not (walks or moved or self._open):  # A mere stir overturns no verdict.
            units |= {channel.role: channel.unit for channel in self.channels}
            reasons = {role: reason for role, reason in reasons.items() if not self._has_told}
        self.channels = [replace(c, unit=units[c.role]) for c in self.channels]
        is_signed = gyr.min() < 0 or not self._has_gyr
        at_a_glance = self._is_plain(motion, units, counts) and is_signed and not self.corrects
        if walks or moved or last or (self.holds and rests):
            self._tell(motion, units, reasons, gyr, walks or moved, last)
        self._open &= not (walks or moved or at_a_glance)
        self.holds = self._open and (now_s < PATIENCE_S or motion.since_s > 0)
        self.due_s = now_s + (EAGER_S if self.holds else IDLE_S)
        self.expects, self.done = self._open and not motion.since_s, walks

    def correct(self, times_s: Floats, values: Floats, columns: tuple[int, ...]) -> Floats:
        rows = self._unwrapped(np.vstack([self._last, values[:, columns]]))
        self._last = rows[-1]
        return rows[1:]

    def _is_plain(self, motion: _Motion, units: dict[str, str], counts: bool) -> bool:
        in_m_s2 = 0.5 < motion.gravity / GRAVITY_M_S2 < 4  # also in mid-swing
        in_deg_s = units["gyr"] == "deg/s" and motion.peak > PEAKS["deg/s"][0]
        return bool(
            (self._stated["acc"] or (in_m_s2 and units["acc"] == "m/s2"))
            and (self._stated["gyr"] or (in_deg_s and (self._own or not counts)))
        )

    def _units(
        self, motion: _Motion, counts: bool, moves: bool, rests: bool
    ) -> tuple[dict[str, str], dict[str, str]]:
        """Each role's unit, and the reason for those that were not stated."""
        acc = unit_by_gravity(motion.gravity) if motion.jolt_g < WEIGHTLESS else ""
        units = {"acc": self._stated["acc"] or acc or "m/s2", "gyr": "deg/s"}
        reasons = {"acc": "going by the size of gravity" * bool(acc), "gyr": "going by its peaks"}
        fitting = [unit for unit, (low, high) in PEAKS.items() if low < motion.peak <= high]
        if fitting == ["rad/s"] and motion.peak > MAX_RAD_S_A_G * max(motion.jolt_g, SLOW_WALK_G):
            fitting = ["deg/s"]
        raw = counts and units["acc"].endswith("/g")
        if not moves:
            biased = rests and motion.peak > PEAKS["deg/s"][0]
            units["gyr"] = RESTING_COUNTS if raw or biased else "deg/s"
            reasons["gyr"] = "by default: the sensor hardly turns"
        elif raw or (not fitting and motion.peak > PEAKS["deg/s"][1]):
            usual = motion.turn / (
                TURNS_AT_ONE_G[self._place] * math.sqrt(max(motion.jolt_g, JOLT_G))
            )
            units["gyr"] = (
                f"~{np.format_float_positional(max(usual, 0.01), 2, False, False, '-')}/dps"
            )
        elif fitting:
            units["gyr"] = fitting[0]
        units["gyr"] = self._stated["gyr"] or units["gyr"]
        return units, {role: reason for role, reason in reasons.items() if not self._stated[role]}

    def _tell(
        self,
        motion: _Motion,
        units: dict[str, str],
        reasons: dict[str, str],
        gyr: Floats,
        moves: bool,
        last: bool,
    ) -> None:
        """All that was inferred and all that is wrong, in one remark."""
        self.doubt = ""
        if reasons.get("acc") == "" and motion.gravity:
            self.doubt = (
                f"the acceleration has no unit, and its size of {motion.gravity:.3g} is not "
                "gravity's in any; send it with gravity, or state it with --unit acc=m/s2 or "
                "--unit acc=g"
            )
        if moves and gyr.min() >= 0 and gyr.any():  # Then nothing else that is said of gyr holds.
            self._has_told = True
            text = (
                "gyr is never negative, as an angular rate would be. If its columns hold something "
                "else, name only the acceleration with --channel acc=COLUMNS; if not, subtract the "
                "gyroscope's reading at rest on the device"
            )
            problem = f"{self.doubt}; {text}" if self.doubt else text
            self._remarks.warn("scale", problem, self.channels[0].side, key=NO_GYROSCOPE)
            return
        facts = [
            f"{role} is in {_spoken(units[role])}, {reason}"
            for role, reason in reasons.items()
            if reason and (moves or last)
        ]
        if moves and "gyr" in reasons and units["gyr"].startswith("~"):
            facts.append("clearance stays null until --unit gyr=COUNTS/dps gives the true scale")
        problems = [self.doubt] * bool(self.doubt)
        if wrapped := [role for role in IMU if self._wraps[role]]:
            problems.append(
                f"negative values of {' and '.join(wrapped)} wrap around to large positive ones, "
                "which is undone; read the sensor as signed (int16_t)"
            )
        if moves and not self.doubt and self._has_gyr and self._place != "trunk":
            problems += _complaints(motion, motion.turn * (gain_of("gyr", units["gyr"]) or 1))
        if facts or problems:
            self._has_told = True
            tell = self._remarks.warn if problems else self._remarks.note
            side = self.channels[0].side if problems or "~" in units["gyr"] else None
            text = "; ".join(facts + problems)  # Its figures change a little with each look.
            tell("scale", text, side, key="doubt" if self.doubt else re.sub(r"[\d.]", "", text))

    def _find_wraps(self, values: Floats) -> None:
        for role, rows in zip(IMU, np.hsplit(values, 2), strict=True):
            top = float(rows.max())
            if rows.min() < 0:
                self._wraps[role] = 0.0
                continue
            jumps = (np.abs(np.diff(rows, axis=0)) > WRAP_JUMP * top).sum()
            if jumps > 1 and top > WRAP_RANGE * np.median(lengths(np.minimum(rows, top - rows))):
                self._wraps[role] = max(self._wraps[role], 2.0**16 if 2**15 < top < 2**16 else top)
        self.corrects = any(self._wraps.values())

    def _unwrapped(self, values: Floats) -> Floats:
        """Both ends of a range lie at its middle, so there a value keeps the sign before it."""
        if not self.corrects:
            return values
        sizes = np.repeat(list(self._wraps.values()), 3)[: values.shape[1]]
        signed = np.where(values > sizes / 2, values - sizes, values)
        clipped = np.abs(values - sizes / 2) < CLIPPED * sizes
        clear = np.maximum.accumulate(np.arange(len(values))[:, None] * ~clipped)
        return np.where(clipped, np.copysign(signed, np.take_along_axis(signed, clear, 0)), signed)


def _gravity(acc: Floats, rates: Floats) -> float:
    """The acceleration's size at its calmest: while it turns least, or else changes least.

    A runner's thigh is never calm, and the trunk is calmest in flight. Their mean serves instead.
    """
    unrest = rates if rates.any() else lengths(np.gradient(acc, axis=0))
    calm = float(np.median(lengths(acc)[unrest <= np.sort(unrest)[len(unrest) // 5]]))
    mean = float(np.linalg.norm(acc.mean(axis=0)))
    is_off = calm < mean / 2 or (not unit_by_gravity(calm) and calm < RUNNING_G * mean)
    return mean if is_off and unit_by_gravity(mean) else calm


def _stirs(acc: Floats) -> bool:
    """A cheap first look, which spares a resting sensor the rest."""
    acc = finite(acc)
    return len(acc) > 0 and bool(np.ptp(acc, axis=0).max() > JOLT_G / 2 * np.abs(acc).max())


def _complaints(motion: _Motion, turn_deg_s: float) -> list[str]:
    if motion.jolt_g > HARD_G and turn_deg_s < LEAST_TURN_A_G * motion.jolt_g:
        remedy = (
            "check its range setting, or correct it as in --unit gyr=0.125/dps for eight times "
            "too low"
        )
        if turn_deg_s < MAX_LEG_RAD_S:
            remedy = "such numbers are usual for a leg in rad/s"
        return [
            f"the gyroscope's scale seems far too low for a leg, with peaks of {turn_deg_s:.0f} "
            f"deg/s where a foot has 300 to 600, so toe offs and steps may be missed; {remedy}"
        ]
    return []


def _spoken(unit: str) -> str:
    counts, _, each = unit.partition("/")
    if counts[-1].isdecimal():
        return f"raw counts, {counts.replace('~', 'roughly ')} for one {each}"
    return unit
