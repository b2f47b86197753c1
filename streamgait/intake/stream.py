"""One walker's packets to blocks. Each kind of packet is met once, and from then on looked up.

The columns that share their sample times, on their way from packets to blocks.

Puts the sensors of one walker, each with a clock of its own, on one timeline.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from streamgait.channels import Side
from streamgait.errors import DataError, ModelError
from streamgait.intake.join import Joiner, Merger
from streamgait.intake.layout import (
    MAX_SHAPES,
    ArrayAxisGuess,
    Arrival,
    LayoutFinder,
    Origin,
    PacketShape,
    SampleLayout,
)
from streamgait.intake.timing.choice import Timing
from streamgait.intake.timing.clocks import DeviceClock, Stamped
from streamgait.intake.units.inference import FirstPass, UnitInference
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError
from streamgait.naming.labels import under_label
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats
from streamgait.wire import Packet

DRIFT = 1e-3
"""The most that a device's clock is expected to run off, as a share."""
SETTLING_S, SETTLING_DRIFT = 2.0, 0.05
"""The first packets are the most delayed, so the offset is corrected quickly at first."""


class Alignment:
    """The leader's clock is the walker's. Another is steered to agree, by their fastest packets."""

    __slots__ = ("lag_s", "leader", "offset_s", "steered", "time_s")

    def __init__(self, leader: "Alignment | None", offset_s: float | None, steered: bool) -> None:
        self.leader, self.offset_s, self.steered = leader, offset_s, steered
        self.lag_s = math.inf
        """Arrival time minus own time, at the least delayed of its recent packets."""
        self.time_s = 0.0

    def shift(self, times_s: Floats, arrival_s: float) -> Floats:
        newest_s = times_s.item(-1)
        elapsed_s, self.time_s = newest_s - self.time_s, newest_s
        lag_s, drifted_s = arrival_s - newest_s, self.lag_s + DRIFT * elapsed_s
        self.lag_s = lag_s if lag_s < drifted_s else drifted_s  # NaN changes nothing.
        if not (leader := self.leader):
            return times_s
        wanted_s = self.lag_s - leader.lag_s
        if self.offset_s is None:
            self.offset_s = wanted_s if math.isfinite(wanted_s) else leader.time_s - newest_s
        elif self.steered and math.isfinite(wanted_s):
            # Never by so much that time would run backwards.
            most_s = (SETTLING_DRIFT if newest_s < SETTLING_S else 2 * DRIFT) * elapsed_s
            most_s = min(most_s, elapsed_s / len(times_s) / 4, 0.0025)
            self.offset_s += min(max(wanted_s - self.offset_s, -most_s), most_s)
        return times_s + self.offset_s


SAME_CLOCK_S = 1.0
"""Two sensors on one link whose times lie further apart are two boards, each with its clock."""


class SensorStream:
    def __init__(
        self, plan: SampleLayout, hints: Hints, remarks: Remarks, known: FirstPass | None
    ) -> None:
        self.plan, self._remarks = plan, remarks
        self.joiner = Joiner(plan.places, len(plan.links) == 1) if plan.parts[1:] else None
        self.timing = Timing(plan.columns, hints.rate_hz or plan.rate_hz, remarks)
        self.units = UnitInference(plan.columns, hints, remarks, known)
        self.alignment: Alignment | None = None
        self.heard = 0
        """The number of the walker's last packet that was for this sensor."""

    def align(self, leader: "SensorStream", times_s: Floats, on_one_clock: bool) -> Alignment:
        """How its times become the leader's, judging by its first ones."""
        if not leader.alignment:
            return Alignment(None, 0.0, steered=False)
        if not (on_one_clock or self.plan.links & leader.plan.links):
            return Alignment(leader.alignment, None, steered=True)
        own, leading = self.timing.device_clock, leader.timing.device_clock
        level_s = leader.alignment.time_s - times_s.item(-1)
        if not (isinstance(own, DeviceClock) and isinstance(leading, DeviceClock)):
            late = abs(level_s) > SAME_CLOCK_S
            return Alignment(leader.alignment, level_s * late, steered=False)
        offset_s = own.start_s - leading.start_s
        if on_one_clock or abs(offset_s - level_s) <= SAME_CLOCK_S + np.ptp(times_s):
            return Alignment(leader.alignment, offset_s, steered=False)
        self._remarks.note(
            "time", "the feet have clocks of their own, and are lined up by how their samples come"
        )
        return Alignment(leader.alignment, level_s, steered=True)


class ColumnPicker:
    """Takes one kind of packet to its sensor. A column of -1 is one that the packet lacks."""

    __slots__ = ("_channels", "_columns", "_lacking", "_ticks", "part", "sensor")

    def __init__(self, sensor: SensorStream, part: int, columns: Sequence[int]) -> None:
        self.sensor, self.part = sensor, part
        self._columns = np.array(columns, np.intp)
        self._lacking = [place for place, column in enumerate(columns) if column < 0]
        self._ticks, self._channels = columns[0], self._columns[sensor.plan.places[part][0] == 0 :]

    def pick(self, values: Floats) -> Floats:
        picked: Floats = values.take(self._columns, 1)
        picked[:, self._lacking] = math.nan
        return picked

    def stamp(self, values: Floats, arrival_s: float, strictly: bool = True) -> Stamped | None:
        """The samples that a packet's values complete, with their times."""
        joiner, timing = self.sensor.joiner, self.sensor.timing
        if not (joiner or self._lacking):
            return timing.place(values[:, self._ticks], values.take(self._channels, 1), arrival_s)
        rows, width = self.pick(values), len(self.sensor.plan.columns.channels)
        rows = joiner.add(self.part, rows, strictly) if joiner else rows
        return timing.place(rows[:, 0], rows[:, -width:].copy(), arrival_s) if len(rows) else None


class Intake:
    """`vet` raises if channels are of no use, so that more of them are waited for.

    Channels that `is_ready` refuses become `unready`. No packet may then be given before `resume`.
    """

    def __init__(
        self,
        hints: Hints,
        remarks: Remarks,
        vet: Callable[[Sequence[str]], object] = lambda names: None,
        first_pass: FirstPass | None = None,
        is_ready: Callable[[tuple[str, ...]], bool] = lambda names: True,
    ) -> None:
        self.sensors: list[SensorStream] = []
        self.refusal = ""
        """Why the walker's packets cannot be used so far."""
        self.unready: tuple[str, ...] = ()
        self._is_ready = is_ready
        self._unsettled: Side = None
        self._unfolded: list[tuple[Packet, Origin, float]] = []
        self._hints, self._remarks, self._vet, self._first_pass = hints, remarks, vet, first_pass
        self._feeds: dict[
            PacketShape, ColumnPicker | None
        ] = {}  # None for packets that hold no channel
        self._pools: dict[Side, LayoutFinder] = {}
        self._unfolders: dict[PacketShape, tuple[ArrayAxisGuess, Origin]] = {}
        self._leader: SensorStream | None = None
        self._merger = Merger()
        self._begun: set[SensorStream] = set()
        self._packets = 0
        self._epoch_s = 0.0
        self._on_host_clock: set[str] = set()

    @property
    def latest_s(self) -> float:
        """The time of the newest sample, also if it is still held."""
        aligned = (sensor.alignment for sensor in self.sensors if sensor.alignment)
        return max((own.time_s + (own.offset_s or 0.0) for own in aligned), default=-math.inf)

    @property
    def zero_s(self) -> float:
        """What the first sensor's own clock read at time 0, or NaN if it has none."""
        timing = self._leader.timing if self._leader else None
        if not (timing and timing.device_clock and timing.follows_a_clock):
            return math.nan
        return timing.device_clock.zero_s + self._epoch_s

    @property
    def is_on_host_clock(self) -> bool:
        return self._leader is not None and self._leader.plan.links <= self._on_host_clock

    @property
    def channels(self) -> dict[str, str]:
        """The project's names, with the units as judged so far, and the source's own."""
        return {
            name: sensor.plan.columns.names[at]
            for sensor in self.sensors
            for name, at in zip(sensor.units.names, sensor.plan.columns.channels, strict=True)
        }

    def take(self, packet: Packet, origin: Origin, arrival_s: float = math.nan) -> list[Block]:
        """The samples that are now ready for the engine. NaN says nothing of their arrival."""
        kind = origin.link, packet.side, packet.names
        if packet.folded:
            if kind not in self._unfolders:
                _check_room(len(self._unfolders))
                self._unfolders[kind] = ArrayAxisGuess(self._remarks), origin
            return self._take_all(self._unfolders[kind][0].take(packet, arrival_s), origin)
        self._packets += 1
        if not (feed := self._feeds.get(kind)):
            return [] if kind in self._feeds else self._meet(packet, origin, arrival_s)
        return self._pass(feed.sensor, feed.stamp(packet.values, arrival_s), arrival_s)

    def resume(self) -> list[Block]:
        """Go on, now that the `unready` channels are ready."""
        self.unready, waiting, self._unfolded = (), self._unfolded, []
        blocks = self._settle(self._unsettled)
        for packet, origin, arrival_s in waiting:
            blocks += self._take_all([(packet, arrival_s)], origin)
        return blocks

    def interrupt(self, link: str) -> None:
        for sensor in self.sensors:
            if link in sensor.plan.links:
                sensor.timing.interrupt()

    def flush(self) -> list[Block]:
        """All that still waits, when the stream ends."""
        blocks = []
        for unfolder, origin in self._unfolders.values():
            blocks += self._take_all(unfolder.flush(), origin)
        for side in list(self._pools):
            blocks += [] if self.unready or self._sensors_of(side) else self._settle(side)
        if self.unready:  # It is flushed again after `resume`.
            return blocks
        for sensor in self.sensors:
            blocks += self._pass(sensor, sensor.timing.flush(), math.nan)
        last = [block for sensor in self.sensors for block in sensor.units.flush()]
        return blocks + self._merger.flush(last)

    def _take_all(self, packets: list[tuple[Packet, float]], origin: Origin) -> list[Block]:
        blocks = []
        for packet, at_s in packets:
            if self.unready:
                self._unfolded.append((packet, origin, at_s))
            else:
                blocks += self.take(packet, origin, at_s)
        return blocks

    def _pass(self, sensor: SensorStream, stamped: Stamped | None, arrival_s: float) -> list[Block]:
        sensor.heard = self._packets
        if not stamped:
            return []
        times_s, values = stamped
        if not sensor.alignment:
            self._leader = self._leader or sensor
            shared = self.is_on_host_clock and sensor.plan.links <= self._on_host_clock
            sensor.alignment = sensor.align(self._leader, times_s, shared)
        blocks = sensor.units.take(sensor.alignment.shift(times_s, arrival_s), values)
        if blocks:
            self._begun.add(sensor)
        if len(self.sensors) == 1:
            return blocks
        held = any(other.units.holds for other in self.sensors if other not in self._begun)
        return self._merger.take(blocks, held)

    def _meet(self, packet: Packet, origin: Origin, arrival_s: float) -> list[Block]:
        """A new kind of packet is a known one with other extras, or else waits in a pool."""
        if origin.side and packet.side not in (None, origin.side):
            return []  # It sends both feet, and only one was asked for.
        _check_room(len(self._feeds))
        self._epoch_s = self._epoch_s if self._leader else packet.epoch_s
        self._on_host_clock |= {origin.link} if origin.on_host_clock else set()
        names = under_label(origin.label, packet.names) if origin.label else packet.names
        # Columns of one name stay apart by trailing spaces, which change no meaning.
        names = tuple(name + " " * names[:at].count(name) for at, name in enumerate(names))
        arrival = Arrival(packet, origin.link, names, arrival_s, self._packets)
        side = origin.side or packet.side
        if feed := self._feed_for(arrival, side):
            return self._pass(feed.sensor, feed.stamp(packet.values, arrival_s), arrival_s)
        pool = self._pools[side] = self._pools.get(side) or LayoutFinder(side, origin.filed)
        if pool.add(arrival, hurry=not self._sensors_of(side)):
            return self._settle(side)
        if pool.is_crowded and not (self.sensors or self.refusal):
            self.refusal = "its fields keep changing; print the same labels with every sample"
        return []

    def _sensors_of(self, side: Side) -> list[SensorStream]:
        return [sensor for sensor in self.sensors if sensor.plan.side == side]

    def _feed_for(self, arrival: Arrival, side: Side) -> ColumnPicker | None:
        for sensor in self._sensors_of(side) if arrival.kind not in self._feeds else ():
            if found := sensor.plan.find(arrival.link, arrival.names):
                self._feeds[arrival.kind] = ColumnPicker(sensor, *found)
                break
        return self._feeds.get(arrival.kind)

    def _settle(self, side: Side) -> list[Block]:
        """Make sensors of what a pool has gathered, and pass its packets on."""
        pool = self._pools[side]
        try:
            plans = self._plans(pool, side)
        except (DataError, ModelError) as error:
            self.refusal = str(error)
            return []
        for plan in plans:
            if not self._is_ready(names := tuple(map(str, plan.columns.channels.values()))):
                self.unready, self._unsettled, self.refusal = names, side, ""
                return []
        del self._pools[side]
        self.refusal, count = "", len(self.sensors)
        self.sensors += [
            SensorStream(plan, self._hints, self._remarks, self._first_pass) for plan in plans
        ]
        fed = [(feed, a) for a in pool.arrivals if (feed := self._feed_for(a, side))]
        self._feeds = dict.fromkeys(pool.regulars) | self._feeds
        for sensor in self.sensors[count:]:
            if sensor.joiner:
                own = [(f.part, f.pick(a.packet.values)) for f, a in fed if f.sensor is sensor]
                sensor.joiner.learn(own)
        blocks = []
        for feed, arrival in fed:
            stamped = feed.stamp(arrival.packet.values, arrival.at_s, strictly=False)
            blocks += self._pass(feed.sensor, stamped, arrival.at_s)
        return blocks

    def _plans(self, pool: LayoutFinder, side: Side) -> list[SampleLayout]:
        """The pool's sensors, but for those of a foot that has one already."""
        flowing = [sensor for sensor in self._sensors_of(side) if sensor.heard > pool.first_number]
        for sensor in self._sensors_of(side):
            if sensor.plan.columns.guessed and not (sensor in flowing or sensor.alignment):
                self.sensors.remove(sensor)  # It was boot text.
                self._feeds = {k: f for k, f in self._feeds.items() if not f or f.sensor != sensor}
        taken = {foot for sensor in self.sensors for foot in sensor.plan.feet}
        try:
            plans = pool.plans(self._hints, self._remarks, not taken or side not in taken | {None})
            for plan in (plan for plan in plans if not plan.feet & taken):
                self._vet([str(channel) for channel in plan.columns.channels.values()])
        except (DataError, ModelError) as error:
            if flowing or (self._sensors_of(side) and isinstance(error, UnnamedError)):
                return []  # These are only extras, such as a temperature.
            raise
        for plan in (plan for plan in plans if plan.feet & taken):
            if not flowing:
                raise DataError(f"a foot's channels changed in mid-stream, to {plan.listed}")
            self._remarks.warn(
                "columns",
                f"{plan.listed} came only after that foot's other channels had begun, and are "
                "left out; start again now that all are sent",
            )
        return [plan for plan in plans if not plan.feet & taken]


def _check_room(kinds: int) -> None:
    if kinds >= MAX_SHAPES:
        raise DataError(f"it sends over the limit of {MAX_SHAPES} different sets of fields")
