"""Which kinds of packet make one sensor, and which of its columns each brings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from streamgait.channels import Side
from streamgait.intake.columns import Columns
from streamgait.naming.spellings import listed


class Part(NamedTuple):
    """A piece of a sample: the link that sends it, and its columns by their position."""

    link: str
    columns: frozenset[int]


@dataclass(frozen=True)
class Plan:
    """One sensor. `side` is the foot that its packets were labelled with, if any."""

    columns: Columns
    parts: list[Part]
    side: Side
    rate_hz: float | None

    @cached_property
    def links(self) -> set[str]:
        return {part.link for part in self.parts}

    @property
    def feet(self) -> set[Side]:
        return {channel.side for channel in self.columns.channels.values()}

    @property
    def listed(self) -> str:
        return listed([self.columns.names[at] for at in self.columns.channels])

    @cached_property
    def places(self) -> list[list[int]]:
        """For each part, the places that it fills in a row of ticks and then channels."""
        return [[n for n, at in enumerate(self._row) if at in part.columns] for part in self.parts]

    @property
    def _row(self) -> list[int | None]:
        return [self.columns.ticks, *self.columns.channels]

    def find(self, link: str, names: Sequence[str]) -> tuple[int, list[int]] | None:
        """The part that a packet is, and its column for each of that part's places, or -1."""
        row = [at for at in self._row if at is not None]
        for number, part in enumerate(self.parts):
            own = [self.columns.names[at] for at in row if at in part.columns]
            telling = own[1:] if self.columns.ticks in part.columns and own[1:] else own
            if part.link != link or not set(telling) & set(names):
                continue
            # Bare numbers go by their places, which mean nothing in a line that is cut short.
            if self.parts[1:] or not own[-1].isdecimal() or len(names) == len(self.columns.names):
                return number, [names.index(name) if name in names else -1 for name in own]
        return None


def plan_sensors(
    columns: Columns, sent: Sequence[Part], side: Side, rate_hz: float | None
) -> list[Plan]:
    """`sent` holds all the columns of each kind of packet, in the order in which they came."""
    used = {columns.ticks, *columns.channels}
    parts: list[Part] = []
    for link, all_columns in sent:
        if own := all_columns & used:
            _include(parts, Part(link, frozenset(own)), columns.channels)
    plans = []
    for group in _groups(parts, columns):
        own_columns = frozenset().union(*(part.columns for part in group))
        channels = {at: channel for at, channel in columns.channels.items() if at in own_columns}
        plans.append(Plan(replace(columns, channels=channels), group, side, rate_hz))
    return plans


def _include(parts: list[Part], new: Part, channels: Collection[int]) -> None:
    """Packets that share a channel are one part, whose extras come and go."""
    for at, part in enumerate(parts):
        shared = part.columns & new.columns
        if part == new or (part.link == new.link and any(column in channels for column in shared)):
            parts[at] = Part(part.link, part.columns | new.columns)
            return
    parts.append(new)


def _groups(parts: list[Part], columns: Columns) -> list[list[Part]]:
    """The parts of each foot. Where some borrow the time of others, all are one sample."""
    sensing = [part for part in parts if part.columns != {columns.ticks}]
    timed = [columns.ticks in part.columns for part in sensing]
    if columns.ticks is not None and not all(timed):
        return [sensing if any(timed) else parts]
    groups: dict[Side, list[Part]] = {}
    for part in sensing:
        feet = {channel.side for at, channel in columns.channels.items() if at in part.columns}
        if len(feet) > 1:
            return [sensing]
        groups.setdefault(feet.pop(), []).append(part)
    return list(groups.values())
