"""Finds what each column is: by its name, or by its signal where the names say nothing."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamgait.channels import ANGLES, Channel, Side, vector
from streamgait.intake.units.gravity import holds_gravity
from streamgait.naming import Hints, assign
from streamgait.naming.assign import UnnamedError
from streamgait.naming.labels import without_prefix
from streamgait.naming.spellings import (
    guess_clock,
    guess_force_sensor,
    has_axis,
    is_counter,
    is_other_quantity,
    listed,
)
from streamgait.remarks import Remarks
from streamgait.samples import Floats

MIN_ROWS = 96
"""The rows needed to tell a column by its signal: about one stride."""
MAX_EXTRAS = 2
"""The most columns beside a lone force reading, such as a temperature and a battery level."""
_DERIVED = re.compile(r"volt|output|\[m?V\]", re.IGNORECASE)
"""Matches the name of a column that only repeats a reading in another unit, such as volts."""
MIN_TICKS = 12
"""The rows needed to recognise a clock by its values, or to choose between two clocks."""
STEP_SPREAD = 0.5
"""How much a clock's increments may differ from their median, as a share of it."""


@dataclass(frozen=True)
class Columns:
    """Says which columns of a table or stream are channels, and which one holds the time.

    `channels` maps column positions to channels, with a vector's three axes together. `ticks` is
    the position of the clock, or else of a sample counter. `guessed` means that no name said what
    the channels are.
    """

    names: Sequence[str]
    channels: dict[int, Channel]
    ticks: int | None
    is_clock: bool
    clock_unit: str
    guessed: bool = False
    up: str | None = None
    """The vertical axis that a file claims, which its markers may prove wrong."""

    @property
    def has_standard_names(self) -> bool:
        """Whether the channels bear streamgait's own names, so the source knows its conventions."""
        return all(
            self.names[at].partition("[")[0].strip()
            in (
                channel.quantity,
                f"{channel.side}_{channel.quantity}",
                str(replace(channel, unit="")),
            )
            for at, channel in self.channels.items()
        )

    def of_side(self, side: Side) -> "Columns":
        """These columns, assigned to a foot. If they hold both feet, only that foot's are kept."""
        both = len({channel.side for channel in self.channels.values()}) > 1
        own = {at: c for at, c in self.channels.items() if c.side == side or not both}
        return replace(self, channels={at: replace(c, side=side) for at, c in own.items()})

    def with_file_side(self, side: Side, remarks: Remarks) -> "Columns":
        """These columns, assigned to the foot in a file's name, unless a column names a foot."""
        if not side or any(channel.side for channel in self.channels.values()):
            return self
        remarks.note("columns", f"the foot is the {side} one, going by the file's name")
        return self.of_side(side)


def name_columns(
    names: Sequence[str],
    hints: Hints,
    remarks: Remarks,
    sample: Callable[[], Floats] | None,
    seen: Mapping[int, float] | None = None,
) -> Columns:
    """Find the channels and the clock among these columns. Raises if there is no channel.

    `sample` returns the first rows of all columns. Without it, only the names count. `seen` is as
    for `assign`, and is given where a file can be looked at beforehand.
    """
    guessed = False
    if seen is None and sample and len(clocks := clocks_among(names)) > 1:
        rows = sample()[:, clocks]
        seen = (
            dict(zip(clocks, new_time_shares(rows), strict=True)) if len(rows) >= MIN_TICKS else {}
        )
    try:
        found = assign(names, hints, seen)
    except UnnamedError as error:
        try:
            found = assign([without_prefix(name) for name in names], hints, seen)
        except UnnamedError:
            proposal = _guess_roles(names, hints, sample() if sample else None)
            if not proposal:
                raise error from None
            roles, reason = proposal
            found = assign(names, replace(hints, channels={**roles, **hints.channels}), seen)
            guessed = True
            remarks.note("columns", f"{reason}; --channel says otherwise")
    for side, text in found.notes:
        remarks.note("columns", text, side)
    for at, channel in found.channels.items():
        if channel.role in ANGLES and not channel.unit:
            found.channels[at] = replace(channel, unit="deg")
    is_clock = found.clock is not None
    ticks = found.clock if is_clock else found.counter
    return Columns(names, found.channels, ticks, is_clock, found.clock_unit, guessed)


def clocks_among(names: Sequence[str]) -> list[int]:
    return [at for at, name in enumerate(names) if guess_clock(name) is not None]


def new_time_shares(ticks: Floats) -> list[float]:
    """For each clock column, the share of its rows with a new time, or NaN if it is empty."""
    known = (column[np.isfinite(column)] for column in ticks.T)
    return [len(np.unique(own)) / len(ticks) if len(own) else math.nan for own in known]


def _guess_roles(
    names: Sequence[str], hints: Hints, sample: Floats | None
) -> tuple[dict[str, list[str]], str] | None:
    """Guess roles for columns of unknown name, in the form of --channel, with the reason."""
    timed = {at for at, n in enumerate(names) if guess_clock(n) is not None or is_counter(n)}
    timed |= {at for at, n in enumerate(names) if {n, str(at + 1)} & {*hints.columns("time")}}
    free = [at for at in range(len(names)) if at not in timed]
    free = [at for at in free if sample is None or np.isfinite(sample[:, at]).any()]
    roles: dict[str, list[str]] = {}
    if soles := {at: sole for at in free if (sole := guess_force_sensor(names[at]))}:
        for at, sole in soles.items():
            roles.setdefault(f"{sole.side}_force" if sole.side else "force", []).append(names[at])
        return roles, f"force is taken from {listed([names[at] for at in soles])}"
    if sample is None:
        return None

    timing = ""
    may_be_time = len(free) > 1 and not timed and names[free[0]].isdecimal()
    if may_be_time and _rises_evenly(sample[:, free[0]]):
        roles["time"] = [names[free.pop(0)]]
        timing = f"column {roles['time'][0]} only rises and is taken for the time, and "
    likely = [names[at] for at in free if not is_other_quantity(names[at])]
    likely = [name for name in likely if not _DERIVED.search(name)] or likely
    among_extras = len(free) <= 1 + MAX_EXTRAS and not any(map(has_axis, names))
    lone = len(likely) == 1 and among_extras and not (free[1:] and likely[0].isdecimal())
    if lone and not (len(sample) > MIN_ROWS and _rises_evenly(sample[:, names.index(likely[0])])):
        return {**roles, "force": likely}, f"{timing}column {likely[0]!r} is taken for a force"
    if len(likely) == len(free) == len(vector("acc", "gyr")) and len(sample) >= MIN_ROWS:
        first, second = (holds_gravity(sample[:, triple]) for triple in (free[:3], free[3:]))
        if first is not None and second is not None and first != second:
            acc, gyr = (likely[:3], likely[3:]) if first else (likely[3:], likely[:3])
            reason = f"{listed(acc)} hold gravity and are taken for acc, {listed(gyr)} for gyr"
            return {**roles, "acc": acc, "gyr": gyr}, timing + reason
    return None


def _rises_evenly(column: Floats) -> bool:
    """Whether a column rises as evenly as only a clock does."""
    steps = np.diff(column)
    if len(column) < MIN_TICKS or not (steps > 0).all():
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= STEP_SPREAD * usual) > 0.9)
