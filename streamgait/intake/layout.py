"""Whether a message's array holds one sensor's next samples, or several sensors at one time.

A walker's first packets, gathered until it is clear which of them make one sample.

Which kinds of packet make one sensor, and which of its columns each brings.
"""

from collections import Counter, deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from streamgait.channels import MARKERS, Side
from streamgait.intake.columns import Columns, name_columns
from streamgait.naming import Hints
from streamgait.naming.labels import numbered
from streamgait.naming.spellings import guess_channel, guess_clock, is_counter, listed, split_unit
from streamgait.remarks import Remarks
from streamgait.samples import Floats
from streamgait.wire import Packet
from streamgait.wire.base import MAX_COLUMNS


class Part(NamedTuple):
    """A piece of a sample: the link that sends it, and its columns by their position."""

    link: str
    columns: frozenset[int]


@dataclass(frozen=True)
class SampleLayout:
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


def lay_out_sensors(
    columns: Columns, sent: Sequence[Part], side: Side, rate_hz: float | None
) -> list[SampleLayout]:
    """`sent` holds all the columns of each kind of packet, in the order in which they came."""
    used = {columns.ticks, *columns.channels}
    parts: list[Part] = []
    for link, all_columns in sent:
        if own := all_columns & used:
            _include(parts, Part(link, frozenset(own)), columns.channels)
    layouts = []
    for group in _groups(parts, columns):
        own_columns = frozenset().union(*(part.columns for part in group))
        channels = {at: channel for at, channel in columns.channels.items() if at in own_columns}
        layouts.append(SampleLayout(replace(columns, channels=channels), group, side, rate_hz))
    return layouts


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


WHOLE_ROWS = 3
"""A packet that holds a whole sensor counts after this many samples with no other between."""
ROUND_ROWS, ROUND_PACKETS = 12, 2
"""Otherwise one kind must come this often, by when all that belong with it have come too."""
MAX_PACKETS, MAX_VALUES = 512, 2**18
MAX_SHAPES = 64
"""Of packet, for one walker."""

PacketShape = tuple[str, Side, tuple[str, ...]]


@dataclass(frozen=True, slots=True)
class Origin:
    """Where packets come from, and what that says of their foot and their quantity."""

    link: str = ""
    side: Side = None
    label: str = ""
    filed: Side = None
    """The foot that a file's name points to, which counts only where nothing else names one."""
    on_host_clock: bool = False
    """Whether its times are on a clock of this machine, which all such links then share."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """`names` are the packet's, completed by its origin's label. `number` counts the packets."""

    packet: Packet
    link: str
    names: tuple[str, ...]
    at_s: float
    number: int

    @property
    def shape(self) -> PacketShape:
        return self.link, self.packet.side, self.packet.names


class LayoutFinder:
    def __init__(self, side: Side, filed: Side) -> None:
        self.arrivals: deque[Arrival] = deque()
        self._side, self._filed = side, filed
        self._rows, self._packets = Counter[PacketShape](), Counter[PacketShape]()
        self._values = self._seen = self._retry_at = 0

    @property
    def first_number(self) -> int:
        return self.arrivals[0].number

    @property
    def is_crowded(self) -> bool:
        return len(self._rows) >= MAX_SHAPES

    @property
    def regular_shapes(self) -> set[PacketShape]:
        """The kinds that are no accident, such as boot text or a garbled line."""
        most = max(self._rows.values())
        return {shape for shape, rows in self._rows.items() if rows >= min(2, most)}

    def add(self, arrival: Arrival, hurry: bool) -> bool:
        """Whether it is time to look for sensors. After a failure, that is at twice the rows."""
        self.arrivals.append(arrival)
        self._count(arrival, 1)
        while len(self.arrivals) > 1 and (
            len(self.arrivals) > MAX_PACKETS
            or self._values > MAX_VALUES
            or len(self._rows) > MAX_SHAPES
        ):
            self._count(self.arrivals.popleft(), -1)
        self._seen += len(arrival.packet.values)
        rows, packets = self._rows[arrival.shape], self._packets[arrival.shape]
        ripe = rows >= ROUND_ROWS and (packets >= ROUND_PACKETS or arrival.packet.linewise)
        ripe |= hurry and rows >= WHOLE_ROWS and len(self._rows) == 1 and _is_whole(arrival)
        if ripe := ripe and self._seen >= self._retry_at:
            self._retry_at = self._seen + min(self._seen, MAX_PACKETS)
        return ripe

    def layouts(self, hints: Hints, remarks: Remarks, guess: bool) -> list[SampleLayout]:
        """Only with `guess` may the signal decide what a column is."""
        regular_shapes = self.regular_shapes
        examples = {arrival.shape: arrival for arrival in self.arrivals}
        shapes = {shape: examples[shape] for shape in self._rows if shape in regular_shapes}
        sent = [(a.link, [_key(a.link, name) for name in a.names]) for a in shapes.values()]
        keys = list(dict.fromkeys(key for _, own in sent for key in own))
        sample = partial(self._sample, keys) if guess else None
        columns = name_columns([name for _, name in keys], hints, remarks, sample)
        columns = columns.of_side(self._side) if self._side else columns
        parts = [Part(link, frozenset(map(keys.index, own))) for link, own in sent]
        rate_hz = next(iter(shapes.values())).packet.rate_hz
        return lay_out_sensors(columns.as_filed(self._filed, remarks), parts, self._side, rate_hz)

    def _count(self, arrival: Arrival, sign: int) -> None:
        self._rows[arrival.shape] += sign * len(arrival.packet.values)
        self._packets[arrival.shape] += sign
        self._values += sign * arrival.packet.values.size
        if not self._packets[arrival.shape]:
            del self._rows[arrival.shape], self._packets[arrival.shape]

    def _sample(self, keys: list[tuple[str, str]]) -> Floats:
        """Each column's values, as far as all have come."""
        pieces: dict[tuple[str, str], list[Floats]] = {key: [] for key in keys}
        for arrival in self.arrivals:
            for name, column in zip(arrival.names, arrival.packet.values.T, strict=True):
                pieces.get(_key(arrival.link, name), []).append(column)
        columns = [np.concatenate(pieces[key]) for key in keys]
        return np.column_stack([column[: min(map(len, columns))] for column in columns])


def _key(link: str, name: str) -> tuple[str, str]:
    """The parts of a sample may each bring the time, which is one column all the same."""
    return "" if guess_clock(name) is not None or is_counter(name) else link, name


def _is_whole(arrival: Arrival) -> bool:
    """Whether a packet's names make a sensor that lacks nothing."""
    channels = [guess.channel for name in arrival.names if (guess := guess_channel(name))]
    roles = Counter(channel.role for channel in channels)
    total = any(channel.quantity == "force" for channel in channels)
    whole = total or roles["force"] > 1 or (roles["acc"] and roles["gyr"]) or roles[MARKERS[0]] > 2
    return bool(whole) and arrival.names == arrival.packet.names


MIN_MESSAGES, MAX_MESSAGES = 4, 256
CLEAR = 1.5
"""Samples are most like their neighbours in the array, and sensors like themselves in the last
message. One difference must be this many times the other."""
_MANY = ("fsr", "sensors", "pressure", "pressures", "forces")


class ArrayAxisGuess:
    """Holds one kind of message until its values have moved enough to tell."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._held: list[tuple[Packet, float]] = []
        self._sensors: bool | None = None

    def take(self, packet: Packet, arrival_s: float) -> list[tuple[Packet, float]]:
        self._held.append((packet, arrival_s))
        if self._sensors is None:
            self._sensors = self._judge(len(self._held) >= MAX_MESSAGES)
        return [] if self._sensors is None else self.flush()

    def flush(self) -> list[tuple[Packet, float]]:
        if self._sensors is None and self._held:
            self._sensors = self._judge(last=True)
        held, self._held = self._held, []
        return [
            (replace(_unfolded(packet) if self._sensors else packet, folded=False), arrival_s)
            for packet, arrival_s in held
        ]

    def _judge(self, last: bool) -> bool | None:
        first = self._held[0][0]
        arrays = [at for at, name in enumerate(first.names) if guess_clock(name) is None]
        shapes = {packet.values.shape for packet, _ in self._held}
        if len(shapes) > 1 or not 1 < len(first.values) <= MAX_COLUMNS / max(len(arrays), 1):
            return False
        if len(self._held) < MIN_MESSAGES and not last:
            return None
        stack = np.stack([packet.values[:, arrays] for packet, _ in self._held])
        stack = np.nan_to_num(stack).clip(-1e12, 1e12)
        across, along = (np.abs(np.diff(stack, axis=axis)).mean() for axis in (0, 1))
        sensors, reason = bool(along > across), "going by its values"
        if not max(across, along) > CLEAR * min(across, along):
            if not last:
                return None
            sensors = any(word in _MANY for at in arrays for word in split_unit(first.names[at])[0])
            reason = "going by its name, since its values leave that open"
        what = "sensors at one time" if sensors else "samples in a row"
        name = first.names[arrays[0]] if arrays else ""
        self._remarks.note("columns", f"the array {name!r} is {len(first.values)} {what}, {reason}")
        return sensors


def _unfolded(packet: Packet) -> Packet:
    names, values = [], []
    for name, column in zip(packet.names, packet.values.T, strict=True):
        is_clock = guess_clock(name) is not None
        names += [name] if is_clock else numbered(name, len(column))
        values += column[:1].tolist() if is_clock else column.tolist()
    return replace(packet, names=tuple(names), values=np.array([values]))
