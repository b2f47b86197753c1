"""Events to `gait/<device>/events` at QoS 1, with this process's status retained beside them."""

import asyncio
from functools import lru_cache
from itertools import cycle

import aiomqtt

from streamgait.errors import UsageError
from streamgait.events import Event
from streamgait.live.broker import Broker
from streamgait.live.shortcut import OWN_IDS, Shortcut, text
from streamgait.live.sinks.base import MAX_HELD_EVENTS, Sink
from streamgait.text_safety import topic_level
from streamgait.writers import as_json

IN_FLIGHT = 256
ONLINE, OFFLINE = b'{"status":"online"}', b'{"status":"offline"}'


@lru_cache(maxsize=4096)
def events_topic(device: str) -> str:
    return f"gait/{topic_level(device)}/events"


class MqttSink(Sink):
    """An event stays held until the broker acknowledges it, so it may arrive twice."""

    def __init__(
        self, broker: Broker, node: str, retry: bool = True, limit: int = MAX_HELD_EVENTS
    ) -> None:
        if broker.path:
            raise UsageError(f"--to {broker} takes no topic: events go to gait/<device>/events")
        super().__init__(str(broker), limit)
        self._broker, self._retry = broker, retry
        self._status_topic = f"gait/{topic_level(node)}/status"
        self._shortcut: Shortcut | None = None
        self._ids = cycle(OWN_IDS)
        self._in_flight: dict[int, Event] = {}
        self._drained = asyncio.Event()

    @property
    def held(self) -> int:
        return len(self.queue) + len(self._in_flight)

    def stir(self) -> None:
        if self._shortcut and self.queue:
            for event in self.take(IN_FLIGHT - len(self._in_flight)):
                self._in_flight[packet_id := next(self._ids)] = event
                self._shortcut.publish(text(events_topic(event.device)), as_json(event), packet_id)
            self._shortcut.flush()
        if self.closed.is_set() and not self.held:
            self._drained.set()

    async def run(self) -> None:
        will = aiomqtt.Will(self._status_topic, OFFLINE, qos=1, retain=True)
        await self._broker.stay_connected(self._serve, lambda: None, self._retry, will=will)

    async def _serve(self, client: aiomqtt.Client) -> None:
        shortcut = Shortcut.inserted(client, on_acknowledged=self._acknowledged)
        await client.publish(self._status_topic, ONLINE, qos=1, retain=True)
        # Nothing is subscribed to, so waiting for a message is waiting for the connection's loss.
        tasks = (
            asyncio.ensure_future(anext(client.messages)),
            asyncio.create_task(self._drained.wait()),
        )
        try:
            self._shortcut = shortcut
            self.stir()
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            room = self.limit - len(self.queue)  # As ever, it is the oldest that go.
            self.queue.extendleft(list(self._in_flight.values())[::-1][:room])
            self._shortcut, self._in_flight = None, {}
        await client.publish(self._status_topic, OFFLINE, qos=1, retain=True)

    def _acknowledged(self, packet_id: int) -> None:
        self._in_flight.pop(packet_id, None)
        self.stir()
