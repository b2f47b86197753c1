"""Sources that listen for TCP connections and UDP datagrams.

A TCP connection is a stream of bytes, and a datagram is one whole message. Their base class
`Listener`, which the HTTP source shares, tells the senders apart and warns if there are none.
"""

import asyncio
import contextlib
import errno
import logging
import socket
from time import monotonic
from typing import Any

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.addresses import LOOPBACK, host_and_port, split_options, url_of
from streamgait.live.link import BACKLOG_BYTES, Link, Route
from streamgait.live.router import Router
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.live.sources.ports import keep_alive

log = logging.getLogger(__name__)

GONE_S = 0.5
"""On a named source, a host that was silent for this long and sends from a new port has
restarted."""
ACCEPT_BACKLOG = 1024
"""The most TCP connections that may wait to be accepted, as when a ward's devices return
together."""
BUFFER_BYTES = 4 * 2**20
"""The size of UDP receive buffer to ask for. It holds what arrives while the process is busy."""
MAX_NEW_PORTS = 20
"""This many new UDP ports in a row, with none used twice, suggest one program that opens a socket
for each datagram. A crowd of devices behind one address takes longer to join."""
MAX_SENDERS = 2**14
"""Once this many UDP senders are remembered, those whose links have closed are forgotten."""


_CAUSES = {
    errno.EADDRINUSE: "the port is in use; end the program that has it, or choose another",
    errno.EADDRNOTAVAIL: "it listens, so HOST must be this machine's; 0.0.0.0 is all of them",
    errno.EACCES: "no permission for this port; choose one above 1023",
}


class Listener:
    """The base of the sources that listen on a network port for devices to send to.

    Each sender is a device that is named by its address, unless the user has named the source.
    """

    def __init__(self, url: str, route: Route | None) -> None:
        self.scheme, self.route = url.partition("://")[0].lower(), route
        self.host, self.port = host_and_port(url)
        self.url, self.has_heard = url.partition("?")[0], False
        self._latest: dict[str, Link] = {}

    def link_of(self, router: Router, host: str, port: int | None, messages: bool) -> Link | None:
        """The link for a new sender, or None at a limit.

        On a named source, a sender that has restarted gets its old link back.
        """
        self.has_heard, sender = True, host if port is None else f"{host}:{port}"
        old = self._latest.get(host)
        if old and old.is_open and self.is_gone(old):
            old.interrupt()
            return old
        link = router.link(f"{self.url} from {sender}", self.route or Route(sender), messages)
        if link and self.route:
            self._latest = {key: own for key, own in self._latest.items() if own.is_open}
            self._latest[host] = link
        return link

    def is_gone(self, link: Link) -> bool:
        return monotonic() - link.heard_s > GONE_S

    def refusal(self, error: OSError) -> StreamgaitError:
        cause = _CAUSES.get(error.errno or 0, f"{error.strerror or error}; check the address")
        return StreamgaitError(f"{self.url}: {cause}")

    async def keep_listening(self, address: str) -> None:
        """Log the address, warn once if nobody sends, and wait until cancelled."""
        log.info("listening on %s", address)
        await asyncio.sleep(SILENT_S)
        if not self.has_heard:
            advice = "is the device sending to this address, and does the firewall let it?"
            if self.host in (LOOPBACK, "localhost", "::1"):
                everywhere = f"{self.scheme}://0.0.0.0:{self.port}"
                advice = f"only this machine can reach it; for other devices, use {everywhere}"
            warn_of_silence(self.url, advice)
        await asyncio.Event().wait()


class TcpSource(Listener):
    """A source that accepts TCP connections and reads each as a stream of bytes.

    A sender that is too fast is made to wait, so it loses nothing.
    """

    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        super().__init__(url, route)
        split_options(url, ())
        self._open: dict[Link, asyncio.StreamWriter] = {}

    async def run(self, router: Router) -> None:
        self._router = router
        try:
            server = await asyncio.start_server(
                self._serve, self.host, self.port, backlog=ACCEPT_BACKLOG
            )
        except OSError as error:
            raise self.refusal(error) from None
        try:
            self.port = server.sockets[0].getsockname()[1]
            await self.keep_listening(url_of(self.scheme, self.host, self.port))
        finally:
            server.close()
            while self._open:
                self._open.popitem()[1].close()

    def is_gone(self, link: Link) -> bool:
        return link not in self._open or super().is_gone(link)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        router, peer = self._router, writer.get_extra_info("peername")
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            if not (link := peer and self.link_of(router, peer[0], peer[1], messages=False)):
                return
            link.has_baud_rate = False
            if dead := self._open.get(link):  # The sender restarted without closing its connection.
                dead.close()
            self._open[link], link.heard_s = writer, monotonic()
            with contextlib.suppress(OSError):  # This includes the timeout after a long silence.
                keep_alive(writer.get_extra_info("socket"))
                await self._read(reader, writer, link)
            if self._open.get(link) is writer:
                del self._open[link]
                link.interrupt() if self.route else link.close()

    async def _read(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, link: Link
    ) -> None:
        while True:
            async with asyncio.timeout(self._router.idle_s):
                data = await reader.read(BACKLOG_BYTES)
            if not data or self._open.get(link) is not writer:
                return
            link.receive(data, monotonic())
            await link.room()


class UdpSource(Listener, asyncio.DatagramProtocol):
    """A source that receives UDP datagrams, each of which is one message."""

    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        super().__init__(url, route)
        by = split_options(url, ["by"])[1].get("by", "port")
        if by not in ("host", "port"):
            raise UsageError(f"{url}: senders are told apart by=host or by=port")
        self._by_port = by == "port"
        self._links: dict[tuple[str, int | None], Link] = {}
        self._new_ports, self._new_ports_since_s = 0, 0.0

    async def run(self, router: Router) -> None:
        self._router, loop = router, asyncio.get_running_loop()
        try:
            transport, _ = await loop.create_datagram_endpoint(lambda: self, (self.host, self.port))
        except OSError as error:
            raise self.refusal(error) from None
        with contextlib.closing(transport):
            own = transport.get_extra_info("socket")
            with contextlib.suppress(OSError):
                own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
            self.port = own.getsockname()[1]
            await self.keep_listening(url_of(self.scheme, self.host, self.port))

    def datagram_received(self, data: bytes, address: tuple[Any, ...]) -> None:
        arrival_s, sender = monotonic(), (address[0], address[1] if self._by_port else None)
        link = self._links.get(sender)
        if link and link.is_open:
            self._new_ports = 0
        elif not (link := self._add_sender(sender, arrival_s)):
            return
        link.receive(data, arrival_s)

    def _add_sender(self, sender: tuple[str, int | None], now_s: float) -> Link | None:
        """Get the link for a sender that is not known yet, and warn if every sender is new."""
        self._new_ports_since_s = self._new_ports_since_s if self._new_ports else now_s
        self._new_ports += 1
        if self._new_ports >= MAX_NEW_PORTS and now_s - self._new_ports_since_s > 1:
            self._router.once.log(
                logging.WARNING,
                f"{self.url}: each datagram comes from a new port, and so seems another device's; "
                f"use '{self.url}?by=host'",
            )
        if link := self.link_of(self._router, *sender, messages=True):
            if len(self._links) >= MAX_SENDERS or self.route:
                self._links = {
                    key: own for key, own in self._links.items() if own is not link and own.is_open
                }
            self._links[sender] = link
        return link
