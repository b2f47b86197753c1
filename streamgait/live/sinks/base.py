"""A bounded queue of events, and a task that empties it."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streamgait.events import Event
from streamgait.live.device import Device
from streamgait.live.link import SharedPort
from streamgait.live.metrics import Counters

log = logging.getLogger(__name__)

MAX_HELD_EVENTS = 100_000


@dataclass(frozen=True)
class SinkSettings:
    """The pipeline's options that a sink may need."""

    node: str = ""
    """The name of this process in its status topic."""
    counters: Counters = field(default_factory=Counters)
    lead_ms: float | None = None
    baud: int = 115_200
    source_ports: Sequence[SharedPort] = ()


class Sink(ABC):
    may_stall = True
    """Whether it can be stuck for good, so that waiting for it needs an end."""
    needs_host_time = False
    """Whether it asks the devices when their events happened on this machine's clock."""
    only: frozenset[str] | None = None
    """The types of event that were chosen for it, if not all."""
    takes: frozenset[str] | None = None
    """The types that it has a form for, if not all."""

    def __init__(self, name: str, limit: int = MAX_HELD_EVENTS) -> None:
        self.name = name
        self.queue: deque[Event] = deque(maxlen=limit)
        self.closed = asyncio.Event()
        self.limit, self._overflowed = limit, False
        self._stirred = asyncio.Event()

    @property
    def held(self) -> int:
        """How many events have yet to be delivered."""
        return len(self.queue)

    def attach(self, devices: Mapping[str, Device]) -> None:
        """Called before `run`, for a sink that needs the devices that its events come from."""
        self.devices = devices

    def put(self, events: Sequence[Event]) -> int:
        """Queue events without waiting, and return how many of the oldest went to make room."""
        dropped = max(len(self.queue) + len(events) - self.limit, 0)
        if dropped and not self._overflowed:
            self._overflowed = True
            log.warning("%s holds %d unsent events; the oldest now go", self.name, self.limit)
        self.queue.extend(events)
        self.stir()
        return dropped

    def close(self) -> None:
        """Make `run` return once the queue is empty."""
        self.closed.set()
        self.stir()

    def stir(self) -> None:
        self._stirred.set()

    async def has_more(self) -> bool:
        """Wait for events. False once the sink is closed and empty."""
        while not self.queue and not self.closed.is_set():
            self._stirred.clear()
            await self._stirred.wait()
        return bool(self.queue)

    def take(self, most: int) -> list[Event]:
        return [self.queue.popleft() for _ in range(min(most, len(self.queue)))]

    @abstractmethod
    async def run(self) -> None: ...
