"""Listens for connections, each of which is a stream of bytes."""

import asyncio
import contextlib
from time import monotonic

from streamgait.live.hub import Hub
from streamgait.live.link import BACKLOG_BYTES, Link, Route
from streamgait.live.sources.base import SourceSettings
from streamgait.live.sources.listening import Listener
from streamgait.live.sources.ports import keep_alive
from streamgait.live.urls import split_options, url_of

BACKLOG = 1024
"""Connections that wait to be accepted, as when a ward's devices return together."""


class TcpSource(Listener):
    """A sender that is too fast waits, and loses nothing."""

    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        super().__init__(url, route)
        split_options(url, ())
        self._open: dict[Link, asyncio.StreamWriter] = {}

    async def run(self, hub: Hub) -> None:
        self._hub = hub
        try:
            server = await asyncio.start_server(self._serve, self.host, self.port, backlog=BACKLOG)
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
        hub, peer = self._hub, writer.get_extra_info("peername")
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            if not (link := peer and self.link_of(hub, peer[0], peer[1], messages=False)):
                return
            if dead := self._open.get(link):  # It has restarted without a word.
                dead.close()
            self._open[link], link.heard_s = writer, monotonic()
            with contextlib.suppress(OSError):  # That includes a long silence.
                keep_alive(writer.get_extra_info("socket"))
                await self._read(reader, writer, link)
            if self._open.get(link) is writer:
                del self._open[link]
                hub.interrupt(link) if self.route else hub.end(link)

    async def _read(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, link: Link
    ) -> None:
        while True:
            async with asyncio.timeout(self._hub.idle_s):
                data = await reader.read(BACKLOG_BYTES)
            if not data or self._open.get(link) is not writer:
                return
            self._hub.receive(link, data, monotonic())
            await self._hub.served(link)
