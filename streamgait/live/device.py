"""One walker: the inlets that name and time its samples, and its engine."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamgait.channels import Side
from streamgait.engine import Engine
from streamgait.errors import DataError
from streamgait.live.clock import CountingClock, DeviceClock, Stamped
from streamgait.naming import Hints, assign, stand_upright
from streamgait.naming.spellings import TIME_UNITS
from streamgait.samples import Block
from streamgait.wire import Packet

MAX_INLETS = 8
DRIFT = 1e-3
"""The most that a device's clock is expected to run off, as a share."""


class Inlet:
    """One set of columns from one link: which are channels, and what time each row has."""

    def __init__(self, link: str, packet: Packet, hints: Hints, side: Side) -> None:
        names = packet.names
        if names == ("1",) and not hints.channels:  # A lone number can only be a force.
            names = ("force",)
        found = assign(names, hints)
        channels = [stand_upright(channel, hints.up or "z") for channel in found.channels.values()]
        if side and len({channel.side for channel in channels}) > 1:
            channels = [c if c.side == side else replace(c, role="") for c in channels]
        chosen = {at: c for at, c in zip(found.channels, channels, strict=True) if c.role}
        self.link = link
        self.channels = tuple(str(replace(c, side=side or c.side)) for c in chosen.values())
        self._columns = np.array(list(chosen), np.intp)
        self._time_column = (found.counter if found.clock is None else found.clock) or 0
        rate_hz = hints.rate_hz or packet.rate_hz
        self.clock: DeviceClock | CountingClock
        if found.clock is not None:
            self.clock = DeviceClock(TIME_UNITS.get(found.clock_unit), rate_hz)
        elif not rate_hz:
            raise DataError("it sends no time, so its rate is needed: give --rate HZ")
        elif found.counter is not None:
            self.clock = DeviceClock(1 / rate_hz)
        else:
            self.clock = CountingClock(rate_hz)
        self.offset_s: float | None = None
        self.lag_s = math.inf
        """Arrival time minus own time, at the least delayed of its recent packets."""
        self.time_s = 0.0

    def stamp(self, packet: Packet, arrival_s: float) -> Stamped | None:
        values = packet.values
        return self.clock.place(
            values[:, self._time_column], values.take(self._columns, 1), arrival_s
        )


class Device:
    def __init__(self, engine: Engine, hints: Hints, now_s: float) -> None:
        self.name, self.engine = engine.device, engine
        self.inlets: dict[tuple[str, tuple[str, ...]], Inlet] = {}
        self.samples = self.gaps = 0
        self.seen_s = now_s
        self.latency_s = 0.0
        self._hints = hints
        self._leader: Inlet | None = None

    def block_of(self, link: str, side: Side, packet: Packet, arrival_s: float) -> Block | None:
        """The packet's samples that are ready for the engine."""
        inlet = self.inlets.get((link, packet.names))
        if inlet is None:
            if len(self.inlets) >= MAX_INLETS:
                raise DataError(f"it sends over the limit of {MAX_INLETS} different sets of fields")
            inlet = self.inlets[link, packet.names] = Inlet(link, packet, self._hints, side)
        stamped = inlet.stamp(packet, arrival_s)
        return stamped and self._on_timeline(inlet, stamped, arrival_s)

    def take_late_count(self) -> int:
        """How many duplicates and stragglers were dropped since this was last asked."""
        count = 0
        for inlet in self.inlets.values():
            count, inlet.clock.late = count + inlet.clock.late, 0
        return count

    def flush(self) -> Iterator[Block]:
        for inlet in self.inlets.values():
            if stamped := inlet.clock.flush():
                yield Block(inlet.channels, stamped[1], stamped[0] + (inlet.offset_s or 0.0))

    def _on_timeline(self, inlet: Inlet, stamped: Stamped, arrival_s: float) -> Block:
        """The first inlet's clock is the walker's. One on another link is steered to agree."""
        times_s, values = stamped
        leader = self._leader = self._leader or inlet
        newest_s = times_s.item(-1)
        elapsed_s, inlet.time_s = newest_s - inlet.time_s, newest_s
        inlet.lag_s = min(arrival_s - newest_s, inlet.lag_s + DRIFT * elapsed_s)
        if inlet is leader:
            return Block(inlet.channels, values, times_s)
        if inlet.link == leader.link:
            inlet.offset_s = inlet.clock.start_s - leader.clock.start_s
        elif inlet.offset_s is None:
            inlet.offset_s = inlet.lag_s - leader.lag_s
        else:
            # Quickly at first, since the first packets are the most delayed, and never backwards.
            most_s = min(
                (0.05 if newest_s < 2 else 2 * DRIFT) * elapsed_s, inlet.clock.period_s / 4
            )
            inlet.offset_s += min(max(inlet.lag_s - leader.lag_s - inlet.offset_s, -most_s), most_s)
        return Block(inlet.channels, values, times_s + inlet.offset_s)
