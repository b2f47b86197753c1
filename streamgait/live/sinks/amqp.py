"""Events to RabbitMQ, whose MQTT plugin hands them on as `gait/<device>/events`."""

import asyncio

from aio_pika import Message
from aio_pika.abc import AbstractChannel

from streamgait.events import Event
from streamgait.live.broker import Broker
from streamgait.live.rabbit import TOPICS, stay_connected
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.sinks.mqtt import events_topic
from streamgait.writers import as_json

BATCH = 256
MOST_KEY_BYTES = 255
AT_LEAST_ONCE = {"x-mqtt-publish-qos": 1}


class AmqpSink(Sink):
    """An event is held until the broker confirms it, so it may arrive twice, byte for byte."""

    def __init__(self, url: str, settings: SinkSettings) -> None:
        self._broker, self._counters = Broker.parse(url), settings.counters
        super().__init__(str(self._broker))
        self._under_way: list[Event] = []

    @property
    def held(self) -> int:
        return len(self.queue) + len(self._under_way)

    async def run(self) -> None:
        def lost() -> None:
            self._counters.reconnects += 1

        await stay_connected(self._broker, self._publish, lost, retry=True)

    async def _publish(self, channel: AbstractChannel, lost: asyncio.Future[None]) -> None:
        topics = await channel.get_exchange(TOPICS)
        while self._under_way or await self.has_more():
            self._under_way = self._under_way or self.take(BATCH)
            sending = (
                topics.publish(
                    Message(as_json(e), headers=dict(AT_LEAST_ONCE)), _key(e), mandatory=False
                )
                for e in self._under_way
            )
            for outcome in await asyncio.gather(*sending, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome if isinstance(outcome, Exception) else ConnectionError()
            self._under_way = []


def _key(event: Event) -> str:
    """A name too long for a routing key is cut there. The event itself holds all of it."""
    key = events_topic(event.device).replace("/", ".").removesuffix(".events")
    return key.encode()[: MOST_KEY_BYTES - len(".events")].decode(errors="ignore") + ".events"
