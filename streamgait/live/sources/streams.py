"""Serial ports and standard input: byte streams, each read by a thread of its own."""

import asyncio
import contextlib
import errno
import logging
import os
import select
import sys
import threading
from collections.abc import Callable
from time import monotonic

import serial
from serial.urlhandler.protocol_socket import Serial as SocketSerial

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.backoff import Backoff
from streamgait.live.hub import Hub
from streamgait.live.link import BACKLOG_BYTES, MAX_WAIT_S, Link, Route

log = logging.getLogger(__name__)

READ_BYTES = BACKLOG_BYTES
IN_FLIGHT = 256
POLL_S = 0.1
SILENT_S = 5.0


async def pump(
    read: Callable[[], bytes | None], hub: Hub, link: Link, patient: bool = False
) -> None:
    """Hand what `read` returns to the hub until it returns None, or raise what it raises.

    A `patient` stream, such as a pipe, is made to wait and never loses bytes.
    """
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[None] = loop.create_future()
    room, stop = threading.Semaphore(1 if patient else IN_FLIGHT), threading.Event()

    def deliver(data: bytes, arrival_s: float) -> None:
        try:
            if patient and link.queue:
                loop.call_later(0.001, deliver, data, arrival_s)
                return
            if not patient and monotonic() - arrival_s > MAX_WAIT_S:
                hub.drop(link, len(data))
            elif not ended.done():
                hub.receive(link, data, arrival_s)
            room.release()
        except Exception as error:
            end(error)

    def end(error: Exception | None) -> None:
        if not ended.done():
            ended.set_exception(error) if error else ended.set_result(None)

    def reader() -> None:
        error = None
        try:
            while not stop.is_set() and (data := read()) is not None:
                if data:
                    room.acquire()
                    loop.call_soon_threadsafe(deliver, data, monotonic())
        except Exception as caught:
            error = caught
        with contextlib.suppress(RuntimeError):  # The loop may have closed meanwhile.
            if patient:
                room.acquire()
            loop.call_soon_threadsafe(end, error)

    threading.Thread(target=reader, name=link.name, daemon=True).start()
    try:
        await ended
    finally:
        stop.set()


class StandardInput:
    def __init__(self, route: Route) -> None:
        self._route = route

    async def run(self, hub: Hub) -> None:
        if link := hub.link("standard input", self._route, messages=False):
            await pump(
                lambda: os.read(sys.stdin.fileno(), READ_BYTES) or None, hub, link, patient=True
            )
            hub.receive(link, b"\n", monotonic())  # The last line may lack its end.


class SerialSource:
    def __init__(self, url: str, route: Route, baud: int, reconnect: bool) -> None:
        self._url, self._route, self._baud, self._reconnect = url, route, baud, reconnect

    async def run(self, hub: Hub) -> None:
        """A port that is absent at the start is a mistake. One that goes later is waited for."""
        if not (link := hub.link(self._url, self._route, messages=False)):
            return
        backoff, has_worked = Backoff(self._url), False
        while True:
            try:
                with await asyncio.to_thread(open_port, self._url, self._baud) as port:
                    has_worked = True
                    await self._read(port, hub, link, backoff)
            except OSError as error:
                if not has_worked:
                    raise StreamgaitError(f"{self._url}: {explain(error)}") from None
                if not self._reconnect:
                    return
                hub.counters.reconnects += not backoff.failing
                hub.interrupt(link)
                await backoff.wait("the connection is lost")

    async def _read(self, port: serial.Serial, hub: Hub, link: Link, backoff: Backoff) -> None:
        opened_s = monotonic()

        def check() -> None:
            if link.heard_s < opened_s:
                log.warning(
                    "%s: nothing has arrived for %g s; is the device sending?", self._url, SILENT_S
                )

        timer = asyncio.get_running_loop().call_later(SILENT_S, check)
        backoff.succeeded()
        try:
            await pump(lambda: read_waiting(port), hub, link)
        finally:
            timer.cancel()


def open_port(url: str, baud: int) -> serial.Serial:
    try:
        port = serial.serial_for_url(url, baud, timeout=POLL_S, do_not_open=True)
        if isinstance(port, SocketSerial):
            # pyserial would discard what a server sends at once, and cannot say how much waits.
            port.reset_input_buffer = lambda: None  # type: ignore[method-assign]
            port.timeout = 0
        port.open()
    except ValueError as error:
        raise UsageError(f"{url}: {error}") from None
    return port


def read_waiting(port: serial.Serial) -> bytes:
    """What has arrived, after waiting a little for the first byte."""
    if port.timeout == 0:
        select.select([port], [], [], POLL_S)
        return port.read(READ_BYTES)
    first = port.read(1)
    return first + port.read(min(port.in_waiting, READ_BYTES)) if first else first


def explain(error: OSError) -> str:
    if error.errno == errno.ENOENT:
        return "no such port; `streamgait ports` lists them"
    if error.errno == errno.EACCES:
        return "no permission to open the port; on Linux, join the group dialout"
    if error.errno == errno.EBUSY:
        return "the port is in use; close any serial monitor"
    return str(error)
