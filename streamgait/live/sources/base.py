"""What every source is, and what it may be told."""

import asyncio
from dataclasses import dataclass, field
from typing import Protocol

from streamgait.live.hub import Hub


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
