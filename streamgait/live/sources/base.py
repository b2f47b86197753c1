"""What every source is, and what it may be told."""

import asyncio
import logging
from dataclasses import dataclass, field
from typing import Protocol

from streamgait.live.hub import Hub

log = logging.getLogger(__name__)

SILENT_S = 5.0
"""A source that has heard nothing for so long says so. A device takes less to join."""


def warn_of_silence(source: object, advice: str = "is it sending?") -> None:
    log.warning("%s: nothing has arrived for %g s; %s", source, SILENT_S, advice)


class Source(Protocol):
    async def run(self, hub: Hub) -> None:
        """Feed the hub until there is no more."""


@dataclass(frozen=True)
class SourceSettings:
    baud: int
    reconnect: bool
    dtr: bool = True
    rts: bool = True
    node: str | None = None
    radio: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while a source searches and connects, which an adapter does for one at a time."""
