"""A Bluetooth LE sensor, whose notifications are taken as a stream of bytes."""

import asyncio
import contextlib
import logging
import re
from functools import partial
from time import monotonic
from urllib.parse import unquote

from bleak import BleakClient
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.backoff import Backoff
from streamgait.live.bluetooth import NoRadioError, Radio, Sighting
from streamgait.live.hub import Hub
from streamgait.live.link import Link, Route
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.live.sources.ble_profiles import Profile, full_uuid, profile_of
from streamgait.live.urls import split_options
from streamgait.naming.spellings import listed
from streamgait.wire import make_decoder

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

    async def run(self, hub: Hub) -> None:
        """A sensor that is absent at the start is a mistake. One that goes later is waited for."""
        if not (link := hub.link(self._url, self._route, messages=False)):
            return
        link.notifies = True
        backoff, tries = Backoff(self._url), 0
        while True:
            try:
                await self._follow(hub, link, backoff)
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
                hub.counters.reconnects += not backoff.failing
                hub.interrupt(link)
                await backoff.wait("the link is lost")

    async def _follow(self, hub: Hub, link: Link, backoff: Backoff) -> None:
        lost = asyncio.Event()
        async with contextlib.AsyncExitStack() as stack:
            async with self._settings.radio:
                device = await self._find()
                client = await stack.enter_async_context(self._radio.client(device, lost.set))
            profile = profile_of(client.services, self._characteristic)
            if profile.wire and link.wire == "auto":
                link.speak(profile.wire, partial(make_decoder, profile.wire))
            await client.start_notify(profile.samples, _Notifications(hub, link).take)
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

    def __init__(self, hub: Hub, link: Link) -> None:
        self._hub, self._link = hub, link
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
        self._hub.receive(self._link, data + self._end, arrival_s)
