"""Listens for datagrams, each of which is a whole message."""

import asyncio
import contextlib
import logging
import socket
from time import monotonic
from typing import Any

from streamgait.errors import UsageError
from streamgait.live.hub import Hub
from streamgait.live.link import Link, Route
from streamgait.live.sources.base import SourceSettings
from streamgait.live.sources.listening import Listener
from streamgait.live.urls import split_options, url_of

BUFFER_BYTES = 4 * 2**20
"""Asked of the system, for the datagrams that come while the process is busy."""
HOPS = 20
"""So many new ports of one host, and none used twice, are one program that opens a socket for each
datagram. A crowd of devices behind one address takes longer to join."""
MOST_SENDERS = 2**14


class UdpSource(Listener, asyncio.DatagramProtocol):
    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        super().__init__(url, route)
        by = split_options(url, ["by"])[1].get("by", "port")
        if by not in ("host", "port"):
            raise UsageError(f"{url}: senders are told apart by=host or by=port")
        self._by_port = by == "port"
        self._links: dict[tuple[str, int | None], Link] = {}
        self._hops, self._hopping_since_s = 0, 0.0

    async def run(self, hub: Hub) -> None:
        self._hub, loop = hub, asyncio.get_running_loop()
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
        if link and self._hub.links.get(link.name) is link:
            self._hops = 0
        elif not (link := self._meet(sender, arrival_s)):
            return
        self._hub.receive(link, data, arrival_s)

    def _meet(self, sender: tuple[str, int | None], now_s: float) -> Link | None:
        self._hopping_since_s = self._hopping_since_s if self._hops else now_s
        self._hops += 1
        if self._hops >= HOPS and now_s - self._hopping_since_s > 1:
            self._hub.teller.once(
                logging.WARNING,
                f"{self.url}: each datagram comes from a new port, and so seems another device's; "
                f"use '{self.url}?by=host'",
            )
        if link := self.link_of(self._hub, *sender, messages=True):
            if len(self._links) >= MOST_SENDERS or self.route:
                known = self._hub.links
                self._links = {
                    key: own
                    for key, own in self._links.items()
                    if own is not link and known.get(own.name) is own
                }
            self._links[sender] = link
        return link
