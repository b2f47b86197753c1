"""The base class of all sinks, and the settings that they are made with."""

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
"""The default size of a sink's queue."""


@dataclass(frozen=True)
class SinkSettings:
    """The pipeline's options that a sink may need."""

    node: str = ""
    """The name of this process in its status topic."""
    counters: Counters = field(default_factory=Counters)
    lead_ms: float | None = None
    """How long before a predicted strike a cue sink sends its forecast. With None, it is sent at
    once."""
    baud: int = 115_200
    source_ports: Sequence[SharedPort] = ()
    """The serial ports that sources read, which a sink must share instead of opening them again."""


class Sink(ABC):
    """A destination for events: a bounded queue, and a `run` coroutine that empties it."""

    may_stall = True
    """Whether the sink can get stuck for good, so that any wait for it needs a time limit."""
    needs_host_time = False
    """Whether the sink needs to know when events happened on this machine's clock."""
    only: frozenset[str] | None = None
    """The types of event that were chosen for the sink, or None for all."""
    supported_types: frozenset[str] | None = None
    """The types of event that the sink is able to send, or None for all."""

    def __init__(self, name: str, limit: int = MAX_HELD_EVENTS) -> None:
        self.name = name
        self.queue: deque[Event] = deque(maxlen=limit)
        self.closed = asyncio.Event()
        self.limit, self._overflowed = limit, False
        self._woken = asyncio.Event()

    @property
    def held(self) -> int:
        """How many events have yet to be delivered."""
        return len(self.queue)

    def attach(self, devices: Mapping[str, Device]) -> None:
        """Give the sink the devices that its events come from. This is called before `run`."""
        self.devices = devices

    def put(self, events: Sequence[Event]) -> int:
        """Queue events without waiting. Returns how many old events were dropped for room."""
        dropped = max(len(self.queue) + len(events) - self.limit, 0)
        if dropped and not self._overflowed:
            self._overflowed = True
            log.warning("%s holds %d unsent events; the oldest now go", self.name, self.limit)
        self.queue.extend(events)
        self.wake()
        return dropped

    def close(self) -> None:
        """Make `run` return once the queue is empty."""
        self.closed.set()
        self.wake()

    def wake(self) -> None:
        """Tell whatever empties the queue that there are new events, or that the sink is closed."""
        self._woken.set()

    async def has_more(self) -> bool:
        """Wait for events. Returns False once the sink is closed and empty."""
        while not self.queue and not self.closed.is_set():
            self._woken.clear()
            await self._woken.wait()
        return bool(self.queue)

    def pop_batch(self, max_count: int) -> list[Event]:
        return [self.queue.popleft() for _ in range(min(max_count, len(self.queue)))]

    @abstractmethod
    async def run(self) -> None:
        """Deliver the queued events, until the sink is closed and its queue is empty."""
