"""A Bluetooth LE sensor on bumble's virtual link, which a central joins over a local TCP port."""

import asyncio
import contextlib
import threading
import time
import zlib
from collections.abc import Coroutine
from typing import Any, TypeVar

from bumble.controller import Controller
from bumble.core import AdvertisingData
from bumble.device import Device
from bumble.gatt import Characteristic, Service
from bumble.hci import HCI_REMOTE_USER_TERMINATED_CONNECTION_ERROR, Address
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink, PacketParser

from firmware_sim.transports import SETTLE_S, Transport

T = TypeVar("T")

NOTIFICATION_BYTES = 20
"""What fits the smallest MTU."""
_UART, _WITMOTION = "6E40000{}-B5A3-F393-E0A9-E50E24DCCA9E", "0000FFE{}-0000-1000-8000-00805F9A34FB"
_DOT = "1517200{}-4947-11E9-8646-D663BD873D93"
LAYOUTS = {
    "witmotion-ble": (_WITMOTION.format(5), _WITMOTION.format(4), _WITMOTION.format(9)),
    "dot": (_DOT.format(0), _DOT.format(3), _DOT.format(1)),
}
"""The service, what notifies and what is written to, for a wire format. Others go by UART."""
DOT_START, DOT_BYTES = bytes([1, 1, 21]), 40


class VirtualLink:
    """Runs in a thread of its own. Each connection to `port` is the HCI of a new controller."""

    def __init__(self, port: int = 0) -> None:
        self.link, self._loop = LocalLink(), asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._server = self.call(asyncio.start_server(self._serve, "127.0.0.1", port))
        self.port = self._server.sockets[0].getsockname()[1]

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        class Host:
            def on_packet(self, packet: bytes) -> None:
                if not writer.is_closing():
                    writer.write(packet)

        parser = PacketParser()
        controller = Controller("central", parser, Host(), self.link)
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                parser.feed_data(data)
        self.link.remove_controller(controller)


class Peripheral(Transport):
    """`characteristic` is a UUID to notify on, in place of the format's usual one."""

    def __init__(self, air: VirtualLink, name: str, wire: str, characteristic: str = "") -> None:
        self._air, self._name, self._is_dot = air, name, wire == "dot"
        self.address = f"ble://{name}?sim={air.port}"
        service, samples, control = LAYOUTS.get(wire) or map(_UART.format, (1, 3, 2))
        self._subscribed = self._started = self._is_off = False
        air.call(self._switch_on(service, characteristic or samples, control))

    async def _switch_on(self, service: str, samples: str, control: str) -> None:
        own = zlib.crc32(f"{self._name} {len(self._air.link.controllers)}".encode())
        address = Address(f"F0:F1:{own.to_bytes(4).hex(':')}")
        controller = Controller(self._name, link=self._air.link)
        self._device = Device.with_hci(self._name, address, controller, AsyncPipeSink(controller))
        can = Characteristic.Properties
        self._samples = Characteristic[bytes](samples, can.NOTIFY, Characteristic.READABLE, b"")
        written = Characteristic[bytes](control, can.WRITE, Characteristic.WRITEABLE, b"")
        self._samples.on("subscription", lambda _, on, __: setattr(self, "_subscribed", on))
        written.on("write", lambda _, data: setattr(self, "_started", data == DOT_START))
        self._device.add_service(Service(service, [self._samples, written]))
        await self._device.power_on()
        await self._advertise()

    async def _advertise(self) -> None:
        name = AdvertisingData([(AdvertisingData.COMPLETE_LOCAL_NAME, self._name.encode()[:29])])
        self._subscribed = self._started = self._is_off = False
        await self._device.start_advertising(
            advertising_data=bytes(name), advertising_interval_min=50, advertising_interval_max=50
        )

    @property
    def is_heard(self) -> bool:
        return self._subscribed and (self._started or not self._is_dot)

    def await_reader(self) -> None:
        while not self.is_heard:
            time.sleep(0.01)

    def send(self, data: bytes) -> None:
        self._air.call(self._notify(data))

    async def _notify(self, data: bytes) -> None:
        if self._is_off or not (self._device.connections or self._device.is_advertising):
            await self._advertise()
        size = DOT_BYTES if self._is_dot else NOTIFICATION_BYTES
        for start in range(0, len(data) * self.is_heard, size):
            await self._device.notify_subscribers(self._samples, data[start : start + size])

    def unplug(self) -> None:
        time.sleep(SETTLE_S)  # A disconnection discards what the controller has yet to send.
        self._air.call(self._switch_off())

    async def _switch_off(self) -> None:
        self._is_off = True
        await self._device.stop_advertising()
        for connection in list(self._device.connections.values()):
            await connection.disconnect(HCI_REMOTE_USER_TERMINATED_CONNECTION_ERROR)
        await asyncio.sleep(0.1)
