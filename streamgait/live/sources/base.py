"""What every source is, and what it may be told."""

from dataclasses import dataclass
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
