"""Where the packets of a device wait while its kernels are made ready, so that no other does."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from streamgait.live.device import Device
from streamgait.live.link import BURST_S, Link
from streamgait.live.preparing import Preparer
from streamgait.wire import Packet

MAX_BYTES, PACKET_BYTES = 128 * 2**20, 500
"""For all devices, and what a packet costs beyond its values. One IMU fills 4 MB in a minute."""
PATIENT_BYTES = 2**20
"""From here on, a source that can wait does."""


class Waiting(NamedTuple):
    link: Link
    packet: Packet
    arrival_s: float
    paced: bool


class Anteroom:
    """`resume` goes on with a device once it is ready, and `deliver` takes each of its packets.

    They are handed on no faster than the sinks take their events.
    """

    def __init__(
        self,
        preparer: Preparer,
        resume: Callable[[Device], None],
        deliver: Callable[[Device, Waiting], None],
        is_congested: Callable[[], bool],
    ) -> None:
        self.preparer, self._resume, self._deliver = preparer, resume, deliver
        self._is_congested = is_congested
        self.queues: dict[Device, deque[Waiting]] = {}
        self._tasks: dict[Device, asyncio.Task[None]] = {}
        self._bytes = 0

    @property
    def is_crowded(self) -> bool:
        return self._bytes > PATIENT_BYTES

    def admit(self, device: Device, then: Callable[[asyncio.Task[None]], None]) -> None:
        if device not in self.queues:
            self.queues[device] = deque()
            task = self._tasks[device] = asyncio.create_task(self._see_through(device))
            task.add_done_callback(then)

    def add(self, device: Device, waiting: Waiting) -> bool:
        """False if there is no room."""
        if has_room := self._bytes < MAX_BYTES:
            self.queues[device].append(waiting)
            self._bytes += waiting.packet.values.nbytes + PACKET_BYTES
        return has_room

    async def emptied(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks.values())
            await asyncio.sleep(0)  # What follows each may admit it again.

    async def _see_through(self, device: Device) -> None:
        queue, intake = self.queues[device], device.intake
        try:
            while intake.unready or queue:
                if intake.unready:
                    await self.preparer.prepare(intake.unready)
                    self._resume(device)
                until_s = monotonic() + BURST_S
                while queue and not intake.unready and monotonic() < until_s:
                    if self._is_congested():
                        break
                    self._bytes -= queue[0].packet.values.nbytes + PACKET_BYTES
                    self._deliver(device, queue.popleft())
                await asyncio.sleep(BURST_S * self._is_congested())
        finally:
            del self.queues[device], self._tasks[device]
