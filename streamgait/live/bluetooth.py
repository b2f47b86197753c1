"""Finds Bluetooth LE devices through bleak, and says why if it cannot."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from bleak import BleakClient, BleakScanner
from bleak.backends.device import BLEDevice
from bleak.exc import BleakBluetoothNotAvailableError, BleakBluetoothNotAvailableReason, BleakError

from streamgait.errors import StreamgaitError, UsageError, require_extra

CONNECT_S = 15.0
_Reason = BleakBluetoothNotAvailableReason
_NO_ADAPTER = "there is no Bluetooth adapter; plug one in, and on Linux start the service bluetooth"
_DENIED = (
    "no permission to use Bluetooth; allow it for this terminal in the system's privacy settings, "
    "or on Linux join the group bluetooth"
)
_CAUSES = {
    _Reason.NO_BLUETOOTH: _NO_ADAPTER,
    _Reason.NO_BLE_CENTRAL_ROLE: "the adapter cannot do Bluetooth LE; use one of version 4 or up",
    _Reason.POWERED_OFF: "Bluetooth is switched off; switch it on",
    **dict.fromkeys(
        (_Reason.DENIED_BY_USER, _Reason.DENIED_BY_SYSTEM, _Reason.DENIED_BY_UNKNOWN), _DENIED
    ),
}


class NoRadioError(StreamgaitError):
    """Bluetooth cannot be used at all."""


class Sighting(NamedTuple):
    device: BLEDevice
    name: str
    strength_dbm: int

    def answers_to(self, wanted: str) -> bool:
        return wanted.casefold() in (self.name.casefold(), self.device.address.casefold())


@dataclass(frozen=True)
class Radio:
    """The system's adapter, or with a `simulator`'s port, the virtual link of firmware-sim."""

    simulator: str | None = None

    async def scan(
        self, seconds: float, enough: Callable[[list[Sighting]], bool] = lambda seen: False
    ) -> list[Sighting]:
        """Those that advertise, the nearest first."""
        seen: list[Sighting] = []
        with _explained():
            async with BleakScanner(**self._backend("Scanner")) as scanner:
                for _ in range(round(10 * seconds)):
                    await asyncio.sleep(0.1)
                    heard = scanner.discovered_devices_and_advertisement_data
                    seen = [
                        Sighting(device, data.local_name or device.name or "", data.rssi)
                        for device, data in heard.values()
                    ]
                    if enough(seen):
                        break
        return sorted(seen, key=lambda sighting: -sighting.strength_dbm)

    def client(self, device: BLEDevice, on_loss: Callable[[], None]) -> BleakClient:
        return BleakClient(
            device, lambda _: on_loss(), timeout=CONNECT_S, **self._backend("Client")
        )

    def _backend(self, role: str) -> dict[str, Any]:
        if self.simulator is None:
            return {}
        if not self.simulator.isdecimal():
            raise UsageError("?sim= takes the port that firmware-sim printed")
        require_extra("sim", "bumble")
        from firmware_sim import bleak_backend

        return {"backend": getattr(bleak_backend, role), "port": int(self.simulator)}


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except BleakBluetoothNotAvailableError as error:
        raise NoRadioError(_CAUSES.get(error.reason, _NO_ADAPTER)) from None
    except (BleakError, OSError) as error:
        # On Linux, these come from D-Bus: it or BlueZ is absent, or its policy refuses.
        if isinstance(error, PermissionError) or "AccessDenied" in str(error):
            raise NoRadioError(_DENIED) from None
        absent = isinstance(error, OSError) or "org.freedesktop.DBus.Error" in str(error)
        raise NoRadioError(
            _NO_ADAPTER if absent else f"Bluetooth failed ({error}); switch it off and on"
        ) from None
