"""Where links meet devices: fair scheduling, limits, and devices that come and go.

What a hub says in the log. Many devices, or one that repeats itself, must not flood it.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from functools import partial
from math import nan
from time import monotonic

from streamgait.channels import parse_channel
from streamgait.engine import Engine
from streamgait.errors import DataError, ModelError
from streamgait.events import Event, Gap
from streamgait.live.anteroom import Anteroom, Waiting
from streamgait.live.device import Device
from streamgait.live.link import BACKLOG_BYTES, PUZZLED_S, Link, ReturnPath, Route
from streamgait.live.metrics import Counters
from streamgait.live.preparing import Preparer
from streamgait.naming import Hints
from streamgait.remarks import Remark
from streamgait.samples import Block
from streamgait.wire import ChannelPacket, Packet
from streamgait.wire.base import MAX_MESSAGE_BYTES, MAX_NAME_LENGTH

log = logging.getLogger("streamgait.live.hub")

MAX_GREETED, MAX_TOLD = 10, 1000


class OnceLogger:
    def __init__(self, devices: Sized) -> None:
        self._devices = devices
        self._told: set[str] = set()

    @property
    def has_room(self) -> bool:
        return len(self._told) < MAX_TOLD

    def once(self, level: int, text: str) -> None:
        if self._is_new(text):
            log.log(level, "%s", text)

    def remark(self, name: str, remark: Remark) -> None:
        """Among many devices, what was merely assumed is logged only for the first that it fits."""
        if remark.problem or len(self._devices) <= MAX_GREETED or self._is_new(remark.topic):
            log.log(remark.level, "%s: %s", name, remark)

    def greet(self, device: Device, channels: tuple[str, ...]) -> None:
        if len(self._devices) <= MAX_GREETED:
            roles = (f"{c.side or ''} {c.role}".strip() for c in map(parse_channel, channels))
            self.once(logging.INFO, f"{device.name}: receiving {', '.join(dict.fromkeys(roles))}")
        for note in device.engine.notes:
            self.once(logging.INFO, note)

    def _is_new(self, text: str) -> bool:
        if new := text not in self._told and self.has_room:
            self._told.add(text)
        return new


MAX_DEVICES = 2000
IDLE_S = 60.0
MAX_TOTAL_QUEUED_BYTES = 128 * 2**20
ROOM_CHECK_S = 0.01
"""Sinks empty their queues in threads, so they are polled. None runs dry in this time."""


def _raise(error: Exception) -> None:
    raise error


class Hub:
    """Sources call `receive` with bytes or `push` with blocks. Events go to the `listeners`."""

    def __init__(
        self,
        new_engine: Callable[[str], Engine],
        hints: Hints,
        wire: str = "auto",
        max_devices: int = MAX_DEVICES,
        idle_s: float = IDLE_S,
        preparer: Preparer | None = None,
    ) -> None:
        self.links: dict[str, Link] = {}
        self.devices: dict[str, Device] = {}
        self.counters, self.teller = Counters(), OnceLogger(self.devices)
        self.listeners: list[Callable[[Sequence[Event]], None]] = []
        self.on_block: list[Callable[[Device, Block], None]] = []
        self.on_packet: list[Callable[[Device, Link, Packet], None]] = []
        self.on_remark: list[Callable[[str, Remark], None]] = []
        self.on_leave: list[Callable[[Device], None]] = []
        self.return_paths: dict[str, ReturnPath] = {}
        """The ways back down the sources' ports, by `port_id`."""
        self.anteroom = (
            Anteroom(preparer, self._resume, self._deliver_late, lambda: self.is_congested())
            if preparer
            else None
        )
        """Without one, a kernel is loaded when it is first called."""
        self._waiting = self.anteroom.queues if self.anteroom else {}
        self._is_ready = preparer.is_ready if preparer else lambda names: True
        self.clock: str | None = None
        self.keeps_time = False
        """Whether anything needs each device's time on this machine's clock."""
        self.finishing = False
        self.is_congested: Callable[[], bool] = lambda: False
        """Whether the listeners lag, so that a source that can wait should."""
        self.fail: Callable[[Exception], None] = _raise
        """Takes any unforeseen error, which the library that called `receive` might swallow."""
        self._new_engine, self._hints, self._wire = new_engine, hints, wire
        self._max_devices, self.idle_s = max_devices, idle_s
        self._backlogged: set[Link] = set()
        self._staying: set[str] = set()

    def link(
        self, name: str, route: Route, messages: bool, on_host_clock: bool = False
    ) -> Link | None:
        """The link of this name, which is made if the limits allow."""
        if name not in self.links:
            if len(route.device) > MAX_NAME_LENGTH:
                self._refuse(f"a device's name is over {MAX_NAME_LENGTH} characters")
                return None
            if len(self.links) >= 2 * self._max_devices:
                self._refuse(f"over {2 * self._max_devices} topics and senders; see --max-devices")
                return None
            link = self.links[name] = Link(name, route, self._wire, messages, monotonic())
            link.origin = replace(link.origin, on_host_clock=on_host_clock)
            if not messages:
                self._staying.add(route.device)
        return self.links[name]

    def receive(self, link: Link, data: bytes, arrival_s: float) -> None:
        """Process bytes now, unless the link has had its share and others might need theirs."""
        self.counters.messages += 1
        if len(data) > MAX_MESSAGE_BYTES:
            self._refuse(f"{link.name}: a message is over the limit of {MAX_MESSAGE_BYTES} bytes")
        elif not link.queue and (link.busy_until_s <= arrival_s or self._is_sole_port(link)):
            self.process(link, data, arrival_s)
        else:
            self._backlogged.add(link)
            if dropped := link.enqueue(
                data, arrival_s, MAX_TOTAL_QUEUED_BYTES / len(self._backlogged)
            ):
                self.drop(link, dropped)
            self._wake_later(link)

    async def served(self, link: Link) -> None:
        """Wait until the link's turn has come, for a sender that can be made to wait."""
        while True:
            await asyncio.sleep(max(link.busy_until_s - monotonic(), 0) if link.queue else 0)
            if self.is_crowded() and self.devices.get(link.device) in self._waiting:
                await asyncio.sleep(ROOM_CHECK_S)
            elif not link.queue:
                return

    def is_crowded(self) -> bool:
        """Whether much waits for kernels already."""
        return bool(self.anteroom and self.anteroom.is_crowded)

    def end(self, link: Link) -> None:
        """Let go of a link that will not come back, and of the device that was its alone."""
        self._drain(link)
        if link.is_unexplained and link.device not in self.devices:
            self.explain(link)
        del self.links[link.name]
        self._staying -= {link.device, link.route.device}
        if link.device == link.route.device and (device := self.devices.get(link.device)):
            self.remove(device)

    def drop(self, link: Link, count: int) -> None:
        self.counters.dropped_bytes += count
        self.interrupt(link)
        if not link.overloaded:
            link.overloaded = True
            log.warning("%s sends faster than it can be served; its oldest samples go", link.name)

    def interrupt(self, link: Link) -> None:
        """Note that bytes were lost on a link, or that it was down."""
        link.decoder.interrupt()
        if device := self.devices.get(link.route.device):
            device.intake.interrupt(link.name)

    def interrupt_topics(self) -> None:
        for link in self.links.values():
            if link.messages:
                self.interrupt(link)

    def device(self, name: str, staying: bool = False) -> Device:
        if name not in self.devices:
            if len(self.devices) >= self._max_devices:
                self._refuse(f"over {self._max_devices} devices; --max-devices raises the limit")
                raise DataError("there is no room for another device")
            device = self.devices[name] = Device(
                self._new_engine(name), self._hints, monotonic(), self._is_ready
            )
            device.remarks.follow(partial(self._tell, device.name))
        if staying:
            self._staying.add(name)
        return self.devices[name]

    def push(self, device: Device, block: Block, arrival_s: float) -> None:
        events = device.engine.push(block)
        for callback in self.on_block:
            callback(device, block)
        if block.channels not in device.layouts:
            events = device.meet(block) + events
            self.teller.greet(device, block.channels)
        device.watch.see(block, events)
        device.samples += len(block.values)
        device.seen_s = arrival_s
        self.counters.samples += len(block.values)
        if events:
            self._announce(device, events, arrival_s)

    def review(self, now_s: float) -> None:
        """Explain the links that make no sense, and let go of what has fallen silent."""
        for link in list(self.links.values()):
            if link.is_puzzling(now_s):
                self.explain(link)
            if link.messages and now_s - link.heard_s > self.idle_s and not link.queue:
                del self.links[link.name]
        for device in list(self.devices.values()):
            self._take_counts(device)
            if now_s - device.seen_s > self.idle_s and device.name not in self._staying:
                self.remove(device)

    def explain(self, link: Link) -> None:
        diagnosis = link.diagnose()
        cause, device = diagnosis.partition(". It sent")[0], self.devices.get(link.device)
        if device and link.problem:
            device.remarks.warn("columns", f"no usable samples: {diagnosis}", key=cause)
        elif cause != link.told and self.teller.has_room:
            link.told = cause
            log.warning("%s: no usable samples: %s", link.name, diagnosis)
        if not (device and link.problem):
            if monotonic() - link.heard_s < PUZZLED_S / 2:
                link.start_over()
        elif device.samples and monotonic() - device.seen_s > PUZZLED_S:
            self.remove(device)  # It may have been given new firmware.
        else:
            link.understood()  # Its next packet is refused anew, unless it is mended.

    def remove(self, device: Device) -> None:
        try:
            for block in [] if device in self._waiting else device.intake.flush():
                self.push(device, block, monotonic())
            if device.intake.unready or device in self._waiting:
                device.is_leaving = True
                self._admit(device)
                return
            problem = device.intake.refusal
        except (DataError, ModelError) as error:
            problem = str(error)
            self.counters.refused += 1
        if events := device.engine.flush():
            self._announce(device, events, monotonic())
        if problem:
            device.remarks.warn("columns", f"no usable samples: {problem}", key=problem)
        device.watch.finish()
        self._take_counts(device)
        for callback in self.on_leave:
            callback(device)
        del self.devices[device.name]

    def finish(self) -> None:
        """Process all that is queued or held, and let every device go. Repeat it if any waits."""
        self.finishing = True
        for link in self.links.values():
            self._drain(link)
        for device in list(self.devices.values()):
            self.remove(device)
        if self._waiting:
            return
        for link in self.links.values():
            if link.is_unexplained and not (link.has_decoded or self.counters.samples):
                self.explain(link)

    def _drain(self, link: Link) -> None:
        while link.queue:
            self.process(link, *link.dequeue())

    def _take_counts(self, device: Device) -> None:
        self.counters.late_samples += device.take_late_count()
        self.counters.unmet_forecasts += device.take_unmet_count()

    def _announce(self, device: Device, events: Sequence[Event], arrival_s: float) -> None:
        if self.clock:
            events = device.with_clock(events, self.clock)
        for listener in self.listeners:
            listener(events)
        device.gaps += sum(isinstance(event, Gap) for event in events)
        device.latency_s = monotonic() - arrival_s
        self.counters.count_events(len(events), device.latency_s)

    def _is_sole_port(self, link: Link) -> bool:
        """Such a link needs no queue here, since its thread reads ahead."""
        return len(self.links) == 1 and not link.messages

    def _wake_later(self, link: Link) -> None:
        if not link.waking:
            link.waking = True
            asyncio.get_running_loop().call_later(link.busy_until_s - monotonic(), self._wake, link)

    def _wake(self, link: Link) -> None:
        link.waking = False
        while link.queue and link.busy_until_s <= monotonic():
            self.process(link, *link.dequeue())
        if link.queue:
            self._wake_later(link)
        else:
            self._backlogged.discard(link)

    def process(self, link: Link, data: bytes, arrival_s: float) -> None:
        """Take bytes through decoder, clock and engine, whatever the link's share."""
        start_s, decoder = monotonic(), link.decoder
        skipped, damaged, lost = decoder.skipped_bytes, decoder.damaged_bytes, decoder.lost_frames
        for packet in link.decode(data, arrival_s):
            try:
                self._deliver(link, packet, arrival_s, link.messages or len(data) < BACKLOG_BYTES)
            except (DataError, ModelError) as error:
                link.refuse(str(error), arrival_s)
                self.counters.refused += 1
            except Exception as error:
                self.fail(error)
        if decoder.skipped_bytes > skipped or decoder.lost_frames > lost:
            self.counters.skipped_bytes += max(decoder.skipped_bytes - skipped, 0)
            self.counters.lost_frames += decoder.lost_frames - lost
        self.counters.damaged_bytes += decoder.damaged_bytes - damaged
        link.charge(start_s, monotonic(), len(self.links) == 1)

    def _deliver(self, link: Link, packet: Packet, arrival_s: float, paced: bool) -> None:
        route = link.route
        name = route.device if route.named else packet.device or route.device
        if isinstance(packet, ChannelPacket):
            name = f"{name}-{packet.channel:02X}"
            if not link.messages:
                self._staying.add(name)
        link.device, link.has_decoded = name, True
        device = self.devices.get(name) or self.device(name)
        if not len(packet.values):
            return None
        for callback in self.on_packet:
            callback(device, link, packet)
        if device not in self._waiting:
            return self._take(device, link, packet, arrival_s, paced)
        device.seen_s, device.is_leaving = arrival_s, False
        link.understood()
        if self.anteroom and not self.anteroom.add(device, Waiting(link, packet, arrival_s, paced)):
            self.drop(link, packet.values.nbytes)
        return None

    def _admit(self, device: Device) -> None:
        def go_on(waited: asyncio.Task[None]) -> None:
            if not waited.cancelled() and isinstance(error := waited.exception(), Exception):
                self.fail(error)
            elif device.is_leaving and not waited.cancelled():
                self.remove(device)

        assert self.anteroom
        self.anteroom.admit(device, go_on)

    def _resume(self, device: Device) -> None:
        try:
            for block in device.intake.resume():
                self.push(device, block, monotonic())
        except (DataError, ModelError) as error:
            device.intake.refusal = str(error)

    def _deliver_late(self, device: Device, waiting: Waiting) -> None:
        try:
            self._take(device, *waiting)
        except (DataError, ModelError) as error:
            waiting.link.refuse(str(error), waiting.arrival_s)
            self.counters.refused += 1

    def _take(
        self, device: Device, link: Link, packet: Packet, arrival_s: float, paced: bool
    ) -> None:
        intake = device.intake
        if not device.samples:
            device.is_taken_over |= link.is_taken_over
        blocks = intake.take(packet, link.origin, arrival_s if paced else nan)
        if self.keeps_time:
            device.lag.note(intake.latest_s, arrival_s)
        for block in blocks:
            self.push(device, block, arrival_s)
        if intake.unready:
            self._admit(device)
        elif intake.refusal:
            device.seen_s = device.seen_s if device.samples else arrival_s
            raise DataError(intake.refusal)
        device.seen_s = arrival_s
        link.understood()

    def _tell(self, name: str, remark: Remark) -> None:
        for callback in self.on_remark:
            callback(name, remark)
        self.teller.remark(name, remark)

    def _refuse(self, reason: str) -> None:
        self.counters.refused += 1
        self.teller.once(logging.WARNING, f"refused: {reason}")
