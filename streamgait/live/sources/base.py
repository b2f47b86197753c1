"""The interface of all sources, their settings, and the warning that they give about silence."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Protocol

from streamgait.live.router import Router

log = logging.getLogger(__name__)

SILENT_S = 5.0
"""A source warns if nothing has arrived for this long. A device takes less time to join, and a
board less to restart when its port is opened."""


def warn_of_silence(source: object, advice: str = "is it sending?") -> None:
    log.warning("%s: nothing has arrived for %g s; %s", source, SILENT_S, advice)


class Source(Protocol):
    """Anything that brings samples into a pipeline, such as a port, a subscription or a replay."""

    async def run(self, router: Router) -> None:
        """Get links from the router, and hand them bytes until there are no more."""


@dataclass(frozen=True)
class SourceSettings:
    """The pipeline's options that a source may need."""

    baud: int
    reconnect: bool
    dtr: bool = True
    rts: bool = True
    node: str | None = None
    """The name of this process's queue in an AMQP group."""
    before_standby: Callable[[], Awaitable[None]] | None = None
    """An AMQP node awaits this before it stands by, to do the work that would delay its
    takeover."""
    radio: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while a Bluetooth source scans and connects, since an adapter does one at a time."""
