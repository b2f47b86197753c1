"""A Bluetooth LE sensor, whose notifications are taken as a stream of bytes.

Where on a Bluetooth LE device the samples are, and what makes it send them.

Finds Bluetooth LE devices through bleak, and says why if it cannot.
"""

import asyncio
import contextlib
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import unquote

from bleak import BleakClient, BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.service import BleakGATTServiceCollection
from bleak.exc import BleakBluetoothNotAvailableError, BleakBluetoothNotAvailableReason, BleakError
from bleak.uuids import normalize_uuid_str

from streamgait._util.backoff import Backoff
from streamgait.errors import StreamgaitError, UsageError, require_extra
from streamgait.live.addresses import split_options
from streamgait.live.link import Link, Route
from streamgait.live.router import Router
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.naming.spellings import listed
from streamgait.wire import Packet, make_decoder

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


@dataclass(frozen=True)
class Profile:
    """`start` and `stop` are written to `control`. An empty `wire` is left to be recognised."""

    samples: str
    wire: str = ""
    control: str = ""
    start: bytes = b""
    stop: bytes = b""


_DOT = "1517{}-4947-11e9-8646-d663bd873d93"
PROFILES = (
    # Nordic's UART service: its TX characteristic.
    Profile("6e400003-b5a3-f393-e0a9-e50e24dcca9e"),
    # WitMotion's SDK for the BWT901BLE5.0. Its base differs from the standard one by a digit.
    Profile("0000ffe4-0000-1000-8000-00805f9a34fb", "witmotion-ble"),
    # Movella's DOT BLE Service Specification, revision C: rate quantities, as a medium payload.
    Profile(_DOT.format(2003), "dot", _DOT.format(2001), bytes([1, 1, 21]), bytes([1, 0, 21])),
)
_HOUSEKEEPING = {normalize_uuid_str(short) for short in ("2a05", "2a19")}
"""Service Changed and Battery Level notify, and hold no samples."""


def full_uuid(text: str) -> str:
    try:
        return normalize_uuid_str(text.removeprefix("0x"))
    except ValueError:
        raise UsageError(f"?char={text}: write a UUID, of 4 or 32 hex digits") from None


def profile_of(services: BleakGATTServiceCollection, wanted: str | None) -> Profile:
    """That of the wanted characteristic, a known maker's, or the only one that notifies."""
    notifying = [
        own.uuid
        for own in services.characteristics.values()
        if {"notify", "indicate"} & set(own.properties) and own.uuid not in _HOUSEKEEPING
    ]
    offered = [uuid for uuid in notifying if wanted in (None, uuid)]
    if known := next((profile for profile in PROFILES if profile.samples in offered), None):
        return known
    if len(offered) == 1:
        return Profile(offered[0])
    if not notifying:
        raise StreamgaitError("nothing on it notifies; have its firmware notify the samples")
    raise StreamgaitError(f"add ?char=UUID for the one that holds the samples: {listed(notifying)}")


log = logging.getLogger(__name__)

SCAN_S, NAMESAKES_S = 10.0, 1.5
"""The longest search, and the shortest by name: makers give all their sensors the same one."""
RESCAN_S = 3.0
"""Of each search for a lost sensor. Another may be waiting for the radio."""
FIRST_TRIES = 3
"""A connection often fails for no lasting reason."""
TELLING = 8
"""So many notifications of one pattern, and none with a line end, are each a whole line."""
_NUMBER = re.compile(rb"[-+]?[\d.]+")
_PLAIN = re.compile(rb"[\t -~]+")


class BleLink(Link):
    """A link whose bytes come as notifications, which in some formats hold whole samples."""

    def feed_decoder(self, data: bytes) -> list[Packet]:
        return self.decoder.feed(self.decoder.notified(data))


class BleSource:
    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        name, options = split_options(url, ["char", "sim"])
        if not name:
            raise UsageError(
                f"{url}: write ble://NAME or ble://ADDRESS; `streamgait ports` lists them"
            )
        self._url, self._wanted, self._settings = url, unquote(name), settings
        self._route, self._radio = route or Route(self._wanted), Radio(options.get("sim"))
        self._characteristic = full_uuid(options["char"]) if "char" in options else None
        self._has_worked = False

    async def run(self, router: Router) -> None:
        """A sensor that is absent at the start is a mistake. One that goes later is waited for."""
        if not (link := router.link(self._url, self._route, messages=False, link_type=BleLink)):
            return
        link.has_baud_rate = False
        backoff, tries = Backoff(self._url), 0
        while True:
            try:
                await self._follow(link, backoff)
            except (BleakError, OSError, EOFError) as error:
                if not self._has_worked and (tries := tries + 1) == FIRST_TRIES:
                    raise StreamgaitError(
                        f"{self._url}: it cannot be connected to ({error or 'no answer'}); bring "
                        "it nearer, and switch it off and on"
                    ) from None
            except StreamgaitError as error:
                if not (self._has_worked and isinstance(error, NoRadioError | _AbsentError)):
                    raise type(error)(f"{self._url}: {error}") from None
            if self._has_worked:
                if not self._settings.reconnect:
                    return
                router.counters.reconnects += not backoff.failing
                link.interrupt()
                await backoff.wait("the link is lost")

    async def _follow(self, link: Link, backoff: Backoff) -> None:
        lost = asyncio.Event()
        async with contextlib.AsyncExitStack() as stack:
            async with self._settings.radio:
                device = await self._find()
                client = await stack.enter_async_context(self._radio.client(device, lost.set))
            profile = profile_of(client.services, self._characteristic)
            if profile.wire and link.wire == "auto":
                link.set_format(profile.wire, partial(make_decoder, profile.wire))
            await client.start_notify(profile.samples, _Notifications(link).take)
            if profile.control:
                await client.write_gatt_char(profile.control, profile.start, response=True)
                stack.push_async_callback(_stop, client, profile)
            self._has_worked, self._wanted, since_s = True, device.address, monotonic()
            if not backoff.failing:
                log.info("%s: listening to %s", self._url, device.address)
            backoff.succeeded()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(lost.wait(), SILENT_S)
            if link.heard_s < since_s and not lost.is_set():
                warn_of_silence(self._url)
            await lost.wait()

    async def _find(self) -> BLEDevice:
        def enough(seen: list[Sighting]) -> bool:
            by_name = monotonic() - start_s > NAMESAKES_S
            return any(
                (by_name or s.name.casefold() != self._wanted.casefold())
                and s.answers_to(self._wanted)
                for s in seen
            )

        start_s = monotonic()
        seen = await self._radio.scan(RESCAN_S if self._has_worked else SCAN_S, enough)
        found = [sighting.device for sighting in seen if sighting.answers_to(self._wanted)]
        if len(found) > 1:
            addresses = listed([device.address for device in found])
            raise UsageError(f"several devices have this name; use the address of one: {addresses}")
        if not found:
            names = [sighting.name for sighting in seen if sighting.name]
            raise _AbsentError(
                f"no such device is near{f', only {listed(names)}' if names else ''}; switch it "
                "on, and disconnect any app from it"
            )
        return found[0]


class _AbsentError(StreamgaitError):
    pass


async def _stop(client: BleakClient, profile: Profile) -> None:
    """So that the sensor saves its battery, and can be started again."""
    with contextlib.suppress(BleakError, OSError, EOFError):
        if client.is_connected:
            await asyncio.wait_for(client.write_gatt_char(profile.control, profile.stop, True), 1)


class _Notifications:
    """They cut a stream anywhere, unless the first show each to be a line without its end."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._first: list[tuple[bytes, float]] | None = []
        self._end = b""

    def take(self, _: object, data: bytearray) -> None:
        if self._first is None:
            self._pass(bytes(data), monotonic())
            return
        self._first.append((bytes(data), monotonic()))
        patterns = {_NUMBER.sub(b"0", own) for own, _ in self._first}
        are_lines = len(patterns) == 1 and bool(_PLAIN.fullmatch(data))
        if not are_lines or len(self._first) == TELLING:
            first, self._first, self._end = self._first, None, b"\n" * are_lines
            for each in first:
                self._pass(*each)

    def _pass(self, data: bytes, arrival_s: float) -> None:
        self._link.receive(data + self._end, arrival_s)
