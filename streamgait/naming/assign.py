"""Decides which column feeds which channel."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import cast

from streamgait.channels import AXES, MARKERS, UNITS, VECTORS, Channel, Side, gain_of
from streamgait.errors import DataError
from streamgait.naming.hints import Hints
from streamgait.naming.spellings import guess_channel, guess_clock, is_counter, split_unit

Chosen = dict[int, Channel]


@dataclass(frozen=True)
class Assignment:
    """Columns by their position. `clock_unit` is empty where nothing states it."""

    channels: Chosen
    clock: int | None
    clock_unit: str
    counter: int | None


class UnnamedError(DataError):
    """No column's name tells what it holds."""


def assign(names: Sequence[str], hints: Hints, empty: Collection[int] = ()) -> Assignment:
    """Map columns as the hints say, and the rest by their names.

    Where several columns could play one role, those in `empty` come last.
    """
    chosen = _mapped(names, hints)
    if "time" in hints.channels:
        clock: int | None = _find(names, "time", hints.columns("time")[0])
    else:
        clocks = [at for at, name in enumerate(names) if guess_clock(name) is not None]
        clocks.sort(key=lambda at: names[at].startswith("clock"))  # A logger's is the coarser.
        clock = next((at for at in clocks if at not in chosen), None)
    chosen |= _recognised(names, chosen, clock, empty)
    if not chosen:
        raise UnnamedError(
            f"no usable channel among the columns {listed(names)}; map them by name or number, as "
            "in --channel left_force=COLUMN, or --channel acc=1,2,3 --channel gyr=4,5,6"
        )
    for column, channel in chosen.items():
        channel = chosen[column] = replace(channel, unit=hints.unit(channel.role) or channel.unit)
        if channel.unit and channel.role != "force" and not gain_of(channel.role, channel.unit):
            kind = "marker" if channel.role in MARKERS else channel.role
            raise DataError(
                f"column {names[column]!r}: unknown unit {channel.unit!r}; if it is one of "
                f"{', '.join(UNITS[channel.role])}, say so with --unit {kind}=UNIT"
            )
    return Assignment(
        dict(sorted(chosen.items(), key=lambda item: (str(item[1].side), item[1].quantity))),
        clock,
        "" if clock is None else hints.unit("time") or _clock_unit(names[clock]),
        next((at for at, name in enumerate(names) if is_counter(name)), None),
    )


def stand_upright(channel: Channel, up: str) -> Channel:
    """Rename a marker's axis so that z is up. A cyclic shift keeps the axes right-handed."""
    if channel.role not in MARKERS:
        return channel
    return replace(channel, part=AXES[(AXES.index(channel.part) + 2 - AXES.index(up)) % 3])


def _clock_unit(name: str) -> str:
    return guess_clock(name) or split_unit(name)[1]


def _mapped(names: Sequence[str], hints: Hints) -> Chosen:
    chosen: Chosen = {}
    for target in hints.channels.keys() - {"time"}:
        side, role = re.findall(r"^(?:(left|right)_)?(.*)", target)[0]
        wanted = hints.columns(target)
        if role in VECTORS:
            wanted = wanted if len(wanted) == 3 else [f"{wanted[0]} {axis}" for axis in AXES]
            parts: Sequence[str] = AXES
        else:
            wanted = [member for name in wanted for member in _members(names, name, role)]
            parts = [str(number + 1) for number in range(len(wanted))] if wanted[1:] else [""]
        for name, part in zip(wanted, parts, strict=True):
            column = _find(names, target, name)
            if column in chosen:
                raise DataError(f"--channel names the column {names[column]!r} twice")
            chosen[column] = Channel(
                cast(Side, side or None), role, part, split_unit(names[column])[1]
            )
    return chosen


def _members(names: Sequence[str], wanted: str, role: str) -> list[str]:
    """The name of an array, such as `fsr`, stands for all its force sensors."""
    pattern = re.escape(wanted.strip()) + r"[ _]?\d+"
    members = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    is_array = role == "force" and wanted not in names and not wanted.strip().isdecimal()
    return members if is_array and members[1:] else [wanted]


def _find(names: Sequence[str], role: str, wanted: str) -> int:
    """A column by its exact name, its name in any spelling, or its number."""

    def loosely(name: str) -> str:
        return "".join(re.findall(r"[^\W_]+", re.sub(r"[\[(].*", "", name).casefold()))

    for same in (
        lambda name: name == wanted.strip(),
        lambda name: loosely(name) == loosely(wanted),
        lambda name: loosely(name.rpartition(":")[2]) == loosely(wanted),
    ):
        found = [column for column, name in enumerate(names) if same(name)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(column + 1) for column in found)
            raise DataError(f"--channel {role}: {wanted!r} is ambiguous; use the number {numbers}")
    if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise DataError(f"--channel {role}: no column {wanted!r} among {listed(names)}")


def _recognised(
    names: Sequence[str], mapped: Chosen, clock: int | None, empty: Collection[int]
) -> Chosen:
    settled = {(channel.side, channel.role) for channel in mapped.values()}
    # A foot's candidates for a role, by rank. Single force sensors come after any total.
    rivals: dict[tuple[Side, str], dict[int, Chosen]] = defaultdict(lambda: defaultdict(dict))
    sure = set(settled)
    for column, name in enumerate(names):
        if column not in mapped and column != clock and (guess := guess_channel(name)):
            channel = guess.channel
            rank = 9 if channel.part == "0" else guess.rank
            if (channel.side, channel.role) not in settled:
                rivals[channel.side, channel.role][rank][column] = channel
            if rank == guess.rank or not guess.rank:
                sure.add((channel.side, channel.role))
    chosen: Chosen = {}
    for (side, role), ranks in rivals.items():
        whole = {rank: group for rank, group in ranks.items() if _is_whole(role, group)}
        # Force sensors that all have rare names do not take the events from an IMU or markers.
        if not whole or ((side, role) not in sure and sure & {(side, "gyr"), (side, "toe")}):
            continue
        group = whole[min(whole, key=lambda rank: (any(at in empty for at in whole[rank]), rank))]
        if all(channel.part == "0" for channel in group.values()):
            group = {at: replace(group[at], part=str(n + 1)) for n, at in enumerate(group)}
        if role in MARKERS[2:]:  # Twins above the foot are copies that a model has left behind.
            group = {at: channel for channel, at in {c: at for at, c in group.items()}.items()}
        if len({channel.part for channel in group.values()}) < len(group):
            target = f"{side}_{role}" if side else f"left_{role}"
            raise DataError(
                f"the columns {listed([names[at] for at in group])} all look like "
                f"{role}; choose with --channel {target}=COLUMN"
            )
        chosen |= group
    if any(channel.side for channel in (mapped | chosen).values()):
        # Beside named feet, a sensor without a side is on the trunk, or the sum of both.
        return {at: channel for at, channel in chosen.items() if channel.side}
    return chosen


def _is_whole(role: str, group: Chosen) -> bool:
    return role not in VECTORS or {channel.part for channel in group.values()} == set(AXES)


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")
