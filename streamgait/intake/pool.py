"""A walker's first packets, gathered until it is clear which of them make one sample."""

from collections import Counter, deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamgait.channels import MARKERS, Side
from streamgait.intake.columns import name_columns
from streamgait.intake.plan import Part, Plan, plan_sensors
from streamgait.naming import Hints
from streamgait.naming.spellings import guess_channel, guess_clock, is_counter
from streamgait.remarks import Remarks
from streamgait.samples import Floats
from streamgait.wire import Packet

WHOLE_ROWS = 3
"""A packet that holds a whole sensor counts after this many samples with no other between."""
ROUND_ROWS, ROUND_PACKETS = 12, 2
"""Otherwise one kind must come this often, by when all that belong with it have come too."""
MOST_PACKETS, MOST_VALUES = 512, 2**18
MAX_KINDS = 64
"""Of packet, for one walker."""

Kind = tuple[str, Side, tuple[str, ...]]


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
    def kind(self) -> Kind:
        return self.link, self.packet.side, self.packet.names


class Pool:
    def __init__(self, side: Side, filed: Side) -> None:
        self.arrivals: deque[Arrival] = deque()
        self._side, self._filed = side, filed
        self._rows, self._packets = Counter[Kind](), Counter[Kind]()
        self._values = self._seen = self._retry_at = 0

    @property
    def first_number(self) -> int:
        return self.arrivals[0].number

    @property
    def is_crowded(self) -> bool:
        return len(self._rows) >= MAX_KINDS

    @property
    def regulars(self) -> set[Kind]:
        """The kinds that are no accident, such as boot text or a garbled line."""
        most = max(self._rows.values())
        return {kind for kind, rows in self._rows.items() if rows >= min(2, most)}

    def add(self, arrival: Arrival, hurry: bool) -> bool:
        """Whether it is time to look for sensors. After a failure, that is at twice the rows."""
        self.arrivals.append(arrival)
        self._count(arrival, 1)
        while len(self.arrivals) > 1 and (
            len(self.arrivals) > MOST_PACKETS
            or self._values > MOST_VALUES
            or len(self._rows) > MAX_KINDS
        ):
            self._count(self.arrivals.popleft(), -1)
        self._seen += len(arrival.packet.values)
        rows, packets = self._rows[arrival.kind], self._packets[arrival.kind]
        ripe = rows >= ROUND_ROWS and (packets >= ROUND_PACKETS or arrival.packet.linewise)
        ripe |= hurry and rows >= WHOLE_ROWS and len(self._rows) == 1 and _is_whole(arrival)
        if ripe := ripe and self._seen >= self._retry_at:
            self._retry_at = self._seen + min(self._seen, MOST_PACKETS)
        return ripe

    def plans(self, hints: Hints, remarks: Remarks, guess: bool) -> list[Plan]:
        """Only with `guess` may the signal decide what a column is."""
        regulars = self.regulars
        examples = {arrival.kind: arrival for arrival in self.arrivals}
        kinds = {kind: examples[kind] for kind in self._rows if kind in regulars}
        sent = [(a.link, [_key(a.link, name) for name in a.names]) for a in kinds.values()]
        keys = list(dict.fromkeys(key for _, own in sent for key in own))
        sample = partial(self._sample, keys) if guess else None
        columns = name_columns([name for _, name in keys], hints, remarks, sample)
        columns = columns.of_side(self._side) if self._side else columns
        parts = [Part(link, frozenset(map(keys.index, own))) for link, own in sent]
        rate_hz = next(iter(kinds.values())).packet.rate_hz
        return plan_sensors(columns.as_filed(self._filed, remarks), parts, self._side, rate_hz)

    def _count(self, arrival: Arrival, sign: int) -> None:
        self._rows[arrival.kind] += sign * len(arrival.packet.values)
        self._packets[arrival.kind] += sign
        self._values += sign * arrival.packet.values.size
        if not self._packets[arrival.kind]:
            del self._rows[arrival.kind], self._packets[arrival.kind]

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
