"""Events to `gait/<device>/events` at QoS 1, with this process's status retained beside them.

Publishes events over one connection, and reads them back to learn whether they arrived.

A broker acknowledges even what its access list makes it drop. If an event does not come back, this
user may not write its topic, or may only not read it. A repeat at QoS 2 tells which, in MQTT 5.
"""

import asyncio
import logging
import math
import os
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from time import monotonic

from streamgait._util.text_safety import topic_level
from streamgait.errors import StreamgaitError, UsageError
from streamgait.events import Event
from streamgait.live.broker import Broker
from streamgait.live.metrics import Counters
from streamgait.live.mqtt.connection import Connection, Done, LostError, stay_connected
from streamgait.live.sinks.base import MAX_HELD_EVENTS, Sink, SinkSettings
from streamgait.output.lines import as_json

ECHO_S = 2.0
"""An event that has not come back so long after the broker's answer is missing."""
MAX_HELD = 4096
MAX_TOPICS = 4096
"""Twice the usual limit on devices. Those beyond are not read back."""
REFUSED = "the broker refuses them; let this user write gait/+/events, at their size"
UNSEEN = (
    "the broker takes them, but does not hand them on; let this user write and read gait/+/events, "
    "or if it may only write, set STREAMGAIT_MQTT_READ_BACK=0"
)


@dataclass(slots=True, eq=False)
class PendingMessage:
    event: Event
    topic: str
    payload: bytes
    size: int
    taken_s: float | None = None
    """When the broker answered. At QoS 0 it never does, and this is when it was sent."""


class ConfirmedPublisher:
    """`stir` is called when there is room for more, and `fail` with the reason for each loss."""

    def __init__(
        self,
        connection: Connection,
        reads_back: bool,
        stir: Callable[[], None],
        fail: Callable[[str], None],
    ) -> None:
        self.connection, self._stir, self._fail = connection, stir, fail
        self.largest_taken = self._largest_sent = self._unanswered = 0
        self.was_full = False
        """Whether an event has had to wait for the broker's answers to earlier ones."""
        self._reads_back, self._has_heard = reads_back, False
        self._parcels: dict[PendingMessage, None] = {}  # in the order of sending
        self._awaited: dict[bytes, deque[PendingMessage]] = {}
        self._readable: dict[str, bool] = {}
        self._refused: set[str] = set()
        self._asking: set[str] = set()

    @property
    def held(self) -> int:
        return len(self._parcels)

    @property
    def needs_mqtt_5(self) -> bool:
        """Until events come back, and if any ever did not, only its answers tell their fate."""
        if not self._reads_back:
            return False
        return not (self._has_heard and all(self._readable.values())) or bool(self._refused)

    def has_room(self, size: int) -> bool:
        """For an event, and the subscription that may have to go before it.

        One that is larger than any before travels alone, so that it shows if the broker hangs up.
        """
        alone = not self._unanswered or max(size, self._largest_sent) <= self.largest_taken
        self.was_full |= self.connection.room <= 1
        return alone and self.connection.room > 1 and len(self._parcels) < MAX_HELD

    def send(self, event: Event, topic: str, payload: bytes, size: int) -> None:
        if topic not in self._readable and self._reads_back and len(self._readable) < MAX_TOPICS:
            self._readable[topic] = True
            self.connection.subscribe(topic, 0, partial(self._subscribed, topic))
        self._parcels[parcel := PendingMessage(event, topic, payload, size)] = None
        self._awaited.setdefault(payload, deque()).append(parcel)
        self._largest_sent = max(self._largest_sent, size)
        self._unanswered += 1
        qos = min(self.connection.qos, 1)
        self.connection.publish(topic, payload, qos, False, partial(self._taken, parcel))

    def hear(self, topic: str, payload: bytes) -> None:
        if twins := self._awaited.get(payload):
            self._has_heard = True
            self._refused.discard(topic)
            self.largest_taken = max(self.largest_taken, twins[0].size)
            self._forget(twins[0])
            self._stir()

    def review(self) -> None:
        """Settle the events that should have come back by now."""
        overdue_s = monotonic() - ECHO_S
        for parcel in [p for p in self._parcels if p.taken_s is not None]:
            if not self._readable.get(parcel.topic):
                self._forget(parcel)
            elif parcel.taken_s and parcel.taken_s < overdue_s:
                self._miss(parcel)
        self._stir()

    def unanswered(self) -> list[PendingMessage]:
        """What must be sent again, once the connection is lost."""
        return [p for p in self._parcels if p.taken_s is None or not self.connection.qos]

    def _subscribed(self, topic: str, granted: bool) -> None:
        self._readable[topic] = granted
        self._stir()

    def _taken(self, parcel: PendingMessage, _: bool) -> None:
        parcel.taken_s = monotonic()
        self._unanswered -= 1
        if not self._readable.get(parcel.topic):
            self._forget(parcel)
        if self.connection.qos:
            self.largest_taken = max(self.largest_taken, parcel.size)
            self._stir()

    def _miss(self, parcel: PendingMessage) -> None:
        if self.connection.qos < 2 or parcel.topic in self._refused:
            self._forget(parcel)
            self._fail(UNSEEN if self.connection.qos < 2 else REFUSED)
        elif parcel.topic not in self._asking and self.connection.room > 0:
            self._asking.add(parcel.topic)
            answered = partial(self._answered, parcel)
            self.connection.publish(parcel.topic, parcel.payload, 2, False, answered)

    def _answered(self, parcel: PendingMessage, accepted: bool) -> None:
        self._asking.discard(parcel.topic)
        if not accepted:
            self._refused.add(parcel.topic)
        elif parcel in self._parcels:  # It was delivered, so this user may only not read it.
            self._readable[parcel.topic] = False

    def _forget(self, parcel: PendingMessage) -> None:
        if parcel in self._parcels:
            del self._parcels[parcel]
            self._awaited[parcel.payload].remove(parcel)
            if not self._awaited[parcel.payload]:
                del self._awaited[parcel.payload]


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
        self._courier: ConfirmedPublisher | None = None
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

        courier = ConfirmedPublisher(connection, self._reads_back, self.stir, self._fail)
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

    def _consider_widening(self, courier: ConfirmedPublisher) -> None:
        connection = courier.connection
        held_back = courier.was_full and connection.is_narrow and not self._drained.is_set()
        if self._may_widen and held_back and not courier.needs_mqtt_5:
            self._widening = True
            self._largest_bytes = min(self._largest_bytes, connection.largest_bytes)
            self.stir()

    def _take_back(self, courier: ConfirmedPublisher) -> None:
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
