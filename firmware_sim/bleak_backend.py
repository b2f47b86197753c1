"""Lets bleak's scanner and client use the simulator's virtual link, in place of an adapter."""

import contextlib
from typing import Any

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient, NotifyCallback
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_str
from bumble.core import AdvertisingData, BaseBumbleError
from bumble.device import Advertisement, Device, Peer
from bumble.hci import Address
from bumble.transport import open_transport

MTU = 185
"""What an iPhone agrees to."""


async def _central(port: int, stack: contextlib.AsyncExitStack) -> Device:
    hci = await stack.enter_async_context(await open_transport(f"tcp-client:127.0.0.1:{port}"))
    central = Device.with_hci("central", Address.generate_static_address(), hci.source, hci.sink)
    await central.power_on()
    return central


class Scanner(BaseBleakScanner):
    def __init__(self, callback: Any, uuids: Any, _: str, *, port: int, **__: Any) -> None:
        super().__init__(callback, uuids)
        self._port, self._stack = port, contextlib.AsyncExitStack()

    async def start(self) -> None:
        central = await _central(self._port, self._stack)
        central.on("advertisement", self._see)
        await central.start_scanning(active=False)

    async def stop(self) -> None:
        await self._stack.aclose()

    def _see(self, seen: Advertisement) -> None:
        name = seen.data.get(AdvertisingData.COMPLETE_LOCAL_NAME)
        address, data = (
            seen.address.to_string(False),
            AdvertisementData(name, {}, {}, [], None, seen.rssi, ()),
        )
        device = self.create_or_update_device(address, address, name, None, data)
        self.call_detection_callbacks(device, data)


class Client(BaseBleakClient):
    def __init__(self, device: Any, *, port: int, **options: Any) -> None:
        super().__init__(device, **options)
        self._port, self._stack = port, contextlib.AsyncExitStack()
        self._is_connected = False

    @property
    def mtu_size(self) -> int:
        return MTU

    @property
    def is_connected(self) -> bool:
        return self._is_connected

    async def connect(self, pair: bool, **_: Any) -> None:
        try:
            central = await _central(self._port, self._stack)
            connection = await central.connect(Address(self.address), timeout=self._timeout)
            connection.on("disconnection", self._lose)
            self._peer, self._is_connected = Peer(connection), True
            await self._peer.request_mtu(MTU)
            self.services = await self._discover()
        except BaseBumbleError as error:
            await self._stack.aclose()
            raise BleakError(str(error)) from error

    async def _discover(self) -> BleakGATTServiceCollection:
        services = BleakGATTServiceCollection()
        for found in await self._peer.discover_services():
            service = BleakGATTService(found, found.handle, _uuid(found))
            services.add_service(service)
            for own in await self._peer.discover_characteristics(service=found):
                can: Any = str(own.properties).lower().replace("_", "-").split("|")
                services.add_characteristic(
                    BleakGATTCharacteristic(
                        own, own.handle, _uuid(own), can, lambda: MTU - 3, service
                    )
                )
        return services

    def _lose(self, reason: int) -> None:
        self._is_connected = False
        if self._disconnected_callback:
            self._disconnected_callback()

    async def disconnect(self) -> None:
        with contextlib.suppress(BaseBumbleError):
            if self._is_connected:
                await self._peer.connection.disconnect()
        await self._stack.aclose()

    async def start_notify(
        self, characteristic: BleakGATTCharacteristic, callback: NotifyCallback, **_: Any
    ) -> None:
        await self._peer.subscribe(characteristic.obj, lambda data: callback(bytearray(data)))

    async def stop_notify(self, characteristic: BleakGATTCharacteristic) -> None:
        await self._peer.unsubscribe(characteristic.obj)

    async def write_gatt_char(
        self, characteristic: BleakGATTCharacteristic, data: Any, response: bool
    ) -> None:
        await self._peer.write_value(characteristic.obj, bytes(data), response)

    async def _refuse(self, *_: Any, **__: Any) -> Any:
        raise BleakError("the virtual link only notifies and writes")

    pair = unpair = read_gatt_char = read_gatt_descriptor = write_gatt_descriptor = _refuse


def _uuid(attribute: Any) -> str:
    return normalize_uuid_str(attribute.uuid.to_hex_str("-"))
