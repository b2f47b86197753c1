"""Publishes events over one connection, and reads them back to learn whether they arrived.

A broker acknowledges even what its access list makes it drop. If an event does not come back, this
user may not write its topic, or may only not read it. A repeat at QoS 2 tells which, in MQTT 5.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic

from streamgait.events import Event
from streamgait.live.connection import Connection

ECHO_S = 2.0
"""An event that has not come back so long after the broker's answer is missing."""
MOST_HELD = 4096
MOST_TOPICS = 4096
"""Twice the usual limit on devices. Those beyond are not read back."""
REFUSED = "the broker refuses them; let this user write gait/+/events, at their size"
UNSEEN = (
    "the broker takes them, but does not hand them on; let this user write and read gait/+/events, "
    "or if it may only write, set STREAMGAIT_MQTT_READ_BACK=0"
)


@dataclass(slots=True, eq=False)
class Parcel:
    event: Event
    topic: str
    payload: bytes
    size: int
    taken_s: float | None = None
    """When the broker answered. At QoS 0 it never does, and this is when it was sent."""


class Courier:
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
        self._parcels: dict[Parcel, None] = {}  # in the order of sending
        self._awaited: dict[bytes, deque[Parcel]] = {}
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
        return alone and self.connection.room > 1 and len(self._parcels) < MOST_HELD

    def send(self, event: Event, topic: str, payload: bytes, size: int) -> None:
        if topic not in self._readable and self._reads_back and len(self._readable) < MOST_TOPICS:
            self._readable[topic] = True
            self.connection.subscribe(topic, 0, partial(self._subscribed, topic))
        self._parcels[parcel := Parcel(event, topic, payload, size)] = None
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

    def unanswered(self) -> list[Parcel]:
        """What must be sent again, once the connection is lost."""
        return [p for p in self._parcels if p.taken_s is None or not self.connection.qos]

    def _subscribed(self, topic: str, granted: bool) -> None:
        self._readable[topic] = granted
        self._stir()

    def _taken(self, parcel: Parcel, _: bool) -> None:
        parcel.taken_s = monotonic()
        self._unanswered -= 1
        if not self._readable.get(parcel.topic):
            self._forget(parcel)
        if self.connection.qos:
            self.largest_taken = max(self.largest_taken, parcel.size)
            self._stir()

    def _miss(self, parcel: Parcel) -> None:
        if self.connection.qos < 2 or parcel.topic in self._refused:
            self._forget(parcel)
            self._fail(UNSEEN if self.connection.qos < 2 else REFUSED)
        elif parcel.topic not in self._asking and self.connection.room > 0:
            self._asking.add(parcel.topic)
            answered = partial(self._answered, parcel)
            self.connection.publish(parcel.topic, parcel.payload, 2, False, answered)

    def _answered(self, parcel: Parcel, accepted: bool) -> None:
        self._asking.discard(parcel.topic)
        if not accepted:
            self._refused.add(parcel.topic)
        elif parcel in self._parcels:  # It was delivered, so this user may only not read it.
            self._readable[parcel.topic] = False

    def _forget(self, parcel: Parcel) -> None:
        if parcel in self._parcels:
            del self._parcels[parcel]
            self._awaited[parcel.payload].remove(parcel)
            if not self._awaited[parcel.payload]:
                del self._awaited[parcel.payload]
