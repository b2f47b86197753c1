"""What every source is, and what it may be told."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Protocol

from streamgait.live.router import Router

log = logging.getLogger(__name__)

SILENT_S = 5.0
"""A source that has heard nothing for so long says so. A device takes less to join."""


def warn_of_silence(source: object, advice: str = "is it sending?") -> None:
    log.warning("%s: nothing has arrived for %g s; %s", source, SILENT_S, advice)


class Source(Protocol):
    async def run(self, router: Router) -> None:
        """Get links from the router, and hand them bytes until there are no more."""


@dataclass(frozen=True)
class SourceSettings:
    baud: int
    reconnect: bool
    dtr: bool = True
    rts: bool = True
    node: str | None = None
    before_standby: Callable[[], Awaitable[None]] | None = None
    """Awaited by a node that will stand by, to do now what would delay its takeover."""
    radio: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while a source searches and connects, which an adapter does for one at a time."""
