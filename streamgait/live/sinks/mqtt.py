"""Events to `gait/<device>/events` at QoS 1, with this process's status retained beside them."""

import asyncio
from functools import lru_cache

import aiomqtt

from streamgait.errors import UsageError
from streamgait.events import Event
from streamgait.live.broker import Broker
from streamgait.live.sinks.base import MAX_HELD_EVENTS, Sink
from streamgait.text_safety import topic_level
from streamgait.writers import as_json

IN_FLIGHT = 64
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
        self._unacknowledged: dict[asyncio.Task[None], Event] = {}

    async def run(self) -> None:
        await self._broker.stay_connected(
            self._serve,
            lambda: None,
            self._retry,
            will=aiomqtt.Will(self._status_topic, OFFLINE, qos=1, retain=True),
            max_inflight_messages=IN_FLIGHT,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        await client.publish(self._status_topic, ONLINE, qos=1, retain=True)
        # Nothing is subscribed to, so waiting for a message is waiting for the connection's loss.
        tasks = [
            asyncio.ensure_future(anext(client.messages)),
            asyncio.create_task(self._send(client)),
        ]
        try:
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            for task in (*tasks, *self._unacknowledged):
                task.cancel()
            self.queue.extendleft(reversed(self._unacknowledged.values()))
            self._unacknowledged.clear()
        await client.publish(self._status_topic, OFFLINE, qos=1, retain=True)

    async def _send(self, client: aiomqtt.Client) -> None:
        while await self.has_more():
            for event in self.take(IN_FLIGHT - len(self._unacknowledged)):
                sending = client.publish(
                    events_topic(event.device), as_json(event), 1, timeout=float("inf")
                )
                task = asyncio.create_task(sending)
                self._unacknowledged[task] = event
                task.add_done_callback(self._settle)
            if len(self._unacknowledged) >= IN_FLIGHT:
                await next(iter(self._unacknowledged))
        await asyncio.gather(*self._unacknowledged)

    def _settle(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and not task.exception():
            self._unacknowledged.pop(task, None)
