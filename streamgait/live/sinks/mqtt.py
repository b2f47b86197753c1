"""Events to `gait/<device>/events` at QoS 1, with this process's status retained beside them."""

import asyncio
import logging
import math
import os
from functools import lru_cache, partial

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.broker import Broker
from streamgait.live.connection import Connection, Done, LostError
from streamgait.live.metrics import Counters
from streamgait.live.reconnect import stay_connected
from streamgait.live.sinks.base import MAX_HELD_EVENTS, Sink, SinkSettings
from streamgait.live.sinks.courier import ECHO_S, Courier
from streamgait.text_safety import topic_level
from streamgait.writers import as_json

log = logging.getLogger(__name__)

ONLINE, OFFLINE = b'{"status":"online"}', b'{"status":"offline"}'
HEADER_BYTES = 10
"""The most that MQTT adds to a message's topic and payload."""
FATAL_LOSSES = 3
"""What was under way at so many lost connections in a row is what the broker hangs up on."""


@lru_cache(maxsize=4096)
def events_topic(device: str) -> str:
    return f"gait/{topic_level(device)}/events"


def mqtt_sink(url: str, settings: SinkSettings) -> "MqttSink":
    return MqttSink(Broker.parse(url), settings.node, counters=settings.counters)


class MqttSink(Sink):
    """An event stays held until it is known to be delivered, so it may arrive twice.

    One that cannot be delivered holds up no other. It is counted, and `run` raises at its end.

    In MQTT 5 mosquitto lets 20 messages be under way, which a busy process outruns. So once that
    has held events back, and they are seen to arrive, they go on in 3.1.1, which has no such limit.
    """

    def __init__(
        self,
        broker: Broker,
        node: str,
        retry: bool = True,
        limit: int = MAX_HELD_EVENTS,
        counters: Counters | None = None,
    ) -> None:
        if broker.path:
            raise UsageError(f"--to {broker} takes no topic: events go to gait/<device>/events")
        super().__init__(str(broker), limit)
        self._broker, self._retry, self._counters = broker, retry, counters or Counters()
        self._status_topic = f"gait/{topic_level(node)}/status"
        self._courier: Courier | None = None
        self._largest_bytes = math.inf
        self._reads_back = os.environ.get("STREAMGAIT_MQTT_READ_BACK") != "0"
        self._suspect_bytes = self._losses = 0
        self._failures: dict[str, int] = {}
        self._may_widen, self._widening = True, False
        self._drained = asyncio.Event()

    @property
    def held(self) -> int:
        return len(self.queue) + (self._courier.held if self._courier else 0)

    def stir(self) -> None:
        while (courier := self._courier) and self.queue and not self._widening:
            event = self.queue[0]
            topic, payload = events_topic(event.device), as_json(event)
            size = len(topic.encode()) + len(payload) + HEADER_BYTES
            if size > min(self._largest_bytes, courier.connection.largest_bytes):
                self.queue.popleft()
                self._fail("they are over the broker's limit on a packet's size; raise that")
            elif courier.has_room(size):
                courier.send(self.queue.popleft(), topic, payload, size)
            else:
                break
        under_way = courier.held if courier else 0
        if not under_way and (self._widening or (self.closed.is_set() and not self.queue)):
            self._drained.set()

    async def run(self) -> None:
        will = self._status_topic, OFFLINE
        stay = partial(stay_connected, self._broker, self._serve, self._count_loss, self._retry)
        await stay(will)
        if self._widening:
            self._may_widen = self._widening = False
            self._drained.clear()
            await stay(will, older_first=True)
        if self._failures:
            reasons = "; ".join(
                f"{count} events were not delivered: {why}" for why, count in self._failures.items()
            )
            raise StreamgaitError(f"{self.name}: {reasons}")

    async def _serve(self, connection: Connection) -> None:
        def announce(status: bytes, done: Done = lambda _: None) -> None:
            qos = min(connection.qos, 1)
            connection.publish(self._status_topic, status, qos, connection.retain, done)

        def hear(topic: str, payload: bytes) -> None:
            if topic != self._status_topic:
                courier.hear(topic, payload)
            elif payload == OFFLINE and self._courier and connection.room >= 0:
                announce(ONLINE)  # That was the will of an earlier process of this name.

        courier = Courier(connection, self._reads_back, self.stir, self._fail)
        connection.listen(hear)
        await connection.answer(partial(announce, ONLINE))
        if self._reads_back:
            try:
                await connection.answer(partial(connection.subscribe, self._status_topic, 0))
            except LostError:
                self._note_loss(0, had_worked=False)
                raise
        drained = asyncio.ensure_future(self._drained.wait())
        try:
            self._courier = courier
            self.stir()
            while not drained.done():
                tick = asyncio.ensure_future(asyncio.wait([drained], timeout=ECHO_S / 8))
                await connection.until(tick)
                courier.review()
                self._consider_widening(courier)
        finally:
            drained.cancel()
            self._courier = None
            self._take_back(courier)
        if not self._widening:
            await connection.answer(partial(announce, OFFLINE))

    def _consider_widening(self, courier: Courier) -> None:
        connection = courier.connection
        held_back = courier.was_full and connection.is_narrow and not self._drained.is_set()
        if self._may_widen and held_back and not courier.needs_mqtt_5:
            self._widening = True
            self._largest_bytes = min(self._largest_bytes, connection.largest_bytes)
            self.stir()

    def _take_back(self, courier: Courier) -> None:
        unanswered = courier.unanswered()
        room = self.limit - len(self.queue)
        for _ in unanswered[room:]:
            self._fail("the queue was full when the connection broke; mend the link to the broker")
        self.queue.extendleft([parcel.event for parcel in reversed(unanswered)][:room])
        largest = max((parcel.size for parcel in unanswered), default=0)
        if largest > courier.largest_taken:
            self._note_loss(largest, had_worked=bool(courier.largest_taken))
        else:
            self._losses = 0

    def _note_loss(self, size: int, had_worked: bool) -> None:
        """Some brokers hang up on a packet that is too large, or on a forbidden subscription."""
        self._losses = self._losses + 1 if size == self._suspect_bytes else 1
        self._suspect_bytes = size
        if self._losses < FATAL_LOSSES:
            return
        self._losses = 0
        if had_worked or not self._reads_back:
            self._largest_bytes = size - 1
        else:
            self._reads_back = False
            log.warning("%s hangs up on reading back, so delivery is not checked", self.name)

    def _count_loss(self) -> None:
        self._counters.reconnects += 1

    def _fail(self, reason: str) -> None:
        if reason not in self._failures:
            log.warning("%s: events are not being delivered: %s", self.name, reason)
        self._failures[reason] = self._failures.get(reason, 0) + 1
        self._counters.dropped_events += 1
