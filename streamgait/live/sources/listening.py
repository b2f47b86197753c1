"""What the sources that listen share: who a sender is, and what to say if there is none."""

import asyncio
import errno
import logging
from time import monotonic

from streamgait.errors import StreamgaitError
from streamgait.live.hub import Hub
from streamgait.live.link import Link, Route
from streamgait.live.sources.base import SILENT_S, warn_of_silence
from streamgait.live.urls import LOOPBACK, host_and_port

log = logging.getLogger(__name__)

GONE_S = 0.5
"""A named sender that was silent for so long, and now has another port, has restarted."""
_CAUSES = {
    errno.EADDRINUSE: "the port is in use; end the program that has it, or choose another",
    errno.EADDRNOTAVAIL: "it listens, so HOST must be this machine's; 0.0.0.0 is all of them",
    errno.EACCES: "no permission for this port; choose one above 1023",
}


class Listener:
    """Each sender is a device, named by its address, unless the user has named the source."""

    def __init__(self, url: str, route: Route | None) -> None:
        self.scheme, self.route = url.partition("://")[0].lower(), route
        self.host, self.port = host_and_port(url)
        self.url, self.has_heard = url.partition("?")[0], False
        self._latest: dict[str, Link] = {}

    def link_of(self, hub: Hub, host: str, port: int | None, messages: bool) -> Link | None:
        """For a sender that has none yet. A named one that has restarted gets its old link."""
        self.has_heard, sender = True, host if port is None else f"{host}:{port}"
        old = self._latest.get(host)
        if old and old.name in hub.links and self.is_gone(old):
            hub.interrupt(old)
            return old
        link = hub.link(f"{self.url} from {sender}", self.route or Route(sender), messages)
        if link and self.route:
            self._latest = {key: own for key, own in self._latest.items() if own.name in hub.links}
            self._latest[host] = link
        return link

    def is_gone(self, link: Link) -> bool:
        return monotonic() - link.heard_s > GONE_S

    def refusal(self, error: OSError) -> StreamgaitError:
        cause = _CAUSES.get(error.errno or 0, f"{error.strerror or error}; check the address")
        return StreamgaitError(f"{self.url}: {cause}")

    async def keep_listening(self, address: str) -> None:
        """Say where, and once if nobody sends."""
        log.info("listening on %s", address)
        await asyncio.sleep(SILENT_S)
        if not self.has_heard:
            advice = "is the device sending to this address, and does the firewall let it?"
            if self.host in (LOOPBACK, "localhost", "::1"):
                everywhere = f"{self.scheme}://0.0.0.0:{self.port}"
                advice = f"only this machine can reach it; for other devices, use {everywhere}"
            warn_of_silence(self.url, advice)
        await asyncio.Event().wait()
