"""A source and a sink for RabbitMQ, which shares the devices out among a group of nodes.

Each node is one streamgait process. Devices publish MQTT, and the source reads its share of that:

    MQTT plugin -> amq.topic -> streamgait.GROUP, by a hash of the topic -> each node's queue

The topics of a walker's two feet would hash to different nodes. So whichever node gets a foot's
message publishes it again under the walker's own topic, and both feet meet at one node.

The sink sends events to amq.topic, and the MQTT plugin hands them on as `gait/<device>/events`.
Both connect through aio-pika. The login and TLS are set as for MQTT.
"""

import asyncio
import contextlib
import logging
import math
import re
import ssl
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic
from urllib.parse import unquote

import aio_pika
from aio_pika import ExchangeType, Message
from aio_pika.abc import AbstractChannel, AbstractExchange
from aio_pika.exceptions import (
    AMQPError,
    AuthenticationError,
    ChannelInvalidStateError,
    ProbableAuthenticationError,
)
from aiormq import spec
from aiormq.abc import DeliveredMessage

from streamgait._util.concurrency import Backoff
from streamgait.errors import StreamgaitError, UsageError
from streamgait.events import Event
from streamgait.live.addresses import route_of
from streamgait.live.broker import Broker
from streamgait.live.device import Device
from streamgait.live.link import Link, Route
from streamgait.live.mqtt.connection import LOGIN_REFUSED, tls_refusal
from streamgait.live.mqtt.sink import events_topic
from streamgait.live.router import Router
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.output.lines import as_json
from streamgait.wire import Packet

log = logging.getLogger(__name__)

for _name in ("aio_pika", "aiormq"):  # Their errors reach us in other ways.
    logging.getLogger(_name).setLevel(logging.CRITICAL + 1)

TOPIC_EXCHANGE = "amq.topic"
"""The exchange that the MQTT plugin writes to and reads from. A topic's slashes are dots there."""
HEARTBEAT_S = 2
"""The broker drops a node that is silent for twice this long, and turns to that node's standby."""
CONNECT_S = 10.0
_REMEDIES = {
    "x-consistent-hash": "run `rabbitmq-plugins enable rabbitmq_consistent_hash_exchange`",
    "ACCESS_REFUSED": "let this user configure, write and read it",
    "NOT_ALLOWED": "let this user into the virtual host /",
    "inequivalent arg": "something else has that name; choose another GROUP or --node",
}
"""Advice for the user, by a piece of text that the broker's error contains."""

Work = Callable[[AbstractChannel, asyncio.Future[None]], Awaitable[None]]
"""What to do while connected. It gets a channel, and a future that fails if the connection is
lost."""


async def stay_connected(
    broker: Broker, work: Work, on_loss: Callable[[], None], retry: bool
) -> None:
    """Run `work` until it returns, and with `retry` reconnect whenever the connection is lost.

    A refused login or a TLS failure is an error if no connection has worked yet.
    """
    backoff, has_worked = Backoff(str(broker)), False
    while True:
        try:
            connection = await aio_pika.connect(
                host=broker.host,
                port=broker.port,
                login=broker.username or "guest",
                password=broker.password or "guest",
                ssl=broker.tls,
                ssl_context=broker.tls_context(),
                timeout=CONNECT_S,
                heartbeat=HEARTBEAT_S,
            )
            async with connection:
                channel = await connection.channel()
                has_worked = True
                backoff.succeeded()
                return await work(channel, _loss_of(channel))
        except (AMQPError, ChannelInvalidStateError, OSError) as error:
            remedy = next((text for mark, text in _REMEDIES.items() if mark in repr(error)), "")
            if refusal := "" if has_worked else _refusal(broker, error):
                raise StreamgaitError(f"{broker}: {refusal}") from None
            if (remedy and not isinstance(error, ProbableAuthenticationError)) or not retry:
                remedy = remedy or "check the address, and that the broker runs"
                raise StreamgaitError(f"{broker}: {error}; {remedy}") from None
            if has_worked and not backoff.failing:
                on_loss()
            await backoff.wait("the connection is lost" if has_worked else "it cannot be reached")


def _loss_of(channel: AbstractChannel) -> asyncio.Future[None]:
    """A future that fails when the channel closes."""
    lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def lose(_: object, error: BaseException | None) -> None:
        if not lost.done():
            lost.set_exception(error if isinstance(error, AMQPError) else ConnectionError())
            lost.exception()  # Mark it as retrieved, since nobody awaits it after a normal end.

    channel.close_callbacks.add(lose)
    return lost


def _refusal(broker: Broker, error: BaseException) -> str:
    """Explain a refused login or a TLS failure. Returns "" for any other error."""
    if isinstance(error, AuthenticationError | ProbableAuthenticationError):
        return LOGIN_REFUSED
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLError):
        return (
            tls_refusal(broker, cause)
            or f"TLS failed ({cause.reason}); if this port is without it, write amqp://"
        )
    return ""


ROUTING_KEYS = ("gait.#.samples", "sensor-logger")
"""The routing keys that a group receives."""
QUEUE_ARGUMENTS = {
    "x-single-active-consumer": True,
    "x-max-length-bytes": 256 * 2**20,
    "x-message-ttl": 60_000,
}
"""The arguments of a node's queue, which drops its oldest messages at either limit. A minute
outlasts a restart, and 256 MB hold a minute of 400 devices."""
WEIGHT = "1"
"""A node's weight in the consistent-hash exchange. All nodes get an equal share."""
PREFETCH, ACK_EVERY_S = 4000, 0.1
"""The most unacknowledged messages, and how often all that were handled are acknowledged at
once."""
TAKEOVER_S = 5.0
"""A walker who appears within this time after a takeover was served by the previous node."""
_SILENCE_ADVICE = (
    "is the plugin rabbitmq_mqtt enabled, and do devices publish to gait/NAME/samples?"
)
_SAMPLES_KEY = re.compile(r"gait\.(.+?)(?:\.(left|right))?\.samples", re.DOTALL)


class TakenOverLink(Link):
    """A link that another node served until a takeover, so its walker's events begin with a gap."""

    def device_for(self, packet: Packet) -> Device:
        device = super().device_for(packet)
        device.starts_with_gap |= not device.samples
        return device


class AmqpSource:
    """A source that reads one node's share of a group's devices from RabbitMQ.

    If another process already reads the node's queue, this one stands by, and takes over when the
    other is lost.
    """

    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        self._broker, self._reconnect = Broker.parse(url), settings.reconnect
        if route or not self._broker.path or not settings.node:
            raise UsageError(f"{url}: write amqp://HOST/GROUP --node NAME, with no NAME= before it")
        self._group, self._node = f"streamgait.{unquote(self._broker.path)}", settings.node
        self._takes_over, self._began_s = False, math.inf
        self._handled_tag = self._acknowledged_tag = 0
        self._before_standby = settings.before_standby

    async def run(self, router: Router) -> None:
        def lost() -> None:
            self._takes_over = True
            router.interrupt_topics()

        await stay_connected(self._broker, partial(self._consume, router), lost, self._reconnect)

    async def _consume(
        self, router: Router, channel: AbstractChannel, lost: asyncio.Future[None]
    ) -> None:
        await channel.set_qos(PREFETCH)
        exchange = await channel.declare_exchange(
            self._group, ExchangeType.X_CONSISTENT_HASH, durable=True
        )
        queue = await channel.declare_queue(
            self._node, durable=True, arguments=dict(QUEUE_ARGUMENTS)
        )
        await queue.bind(exchange, WEIGHT)
        for key in ROUTING_KEYS:
            await exchange.bind(TOPIC_EXCHANGE, key)
        found = queue.declaration_result
        self._takes_over |= bool(found.consumer_count or found.message_count)
        if found.consumer_count and self._before_standby:
            await self._before_standby()
        self._began_s, self._handled_tag, self._acknowledged_tag = math.inf, 0, 0
        plain = await channel.get_underlay_channel()
        cancelled: list[object] = []
        plain.on_consumer_cancel_callbacks.add(lambda frame: cancelled.append(frame))
        await plain.basic_consume(self._node, partial(self._on_message, router, exchange))
        state = "standing by" if found.consumer_count else "listening"
        log.info("%s: %s as %s of %s", self._broker, state, self._node, self._broker.path)
        silent_s = monotonic() + SILENT_S
        try:
            while not (await asyncio.wait([lost], timeout=ACK_EVERY_S))[0]:
                await self._acknowledge(channel)
                if cancelled:
                    raise ConnectionError("its queue was deleted")
                if not (found.consumer_count or self._handled_tag) and monotonic() > silent_s:
                    silent_s = math.inf
                    warn_of_silence(self._broker, _SILENCE_ADVICE)
            lost.result()
        finally:
            with contextlib.suppress(Exception):
                await self._acknowledge(channel)

    async def _acknowledge(self, channel: AbstractChannel) -> None:
        """Acknowledge all the messages that have been handled."""
        if self._handled_tag > self._acknowledged_tag:
            self._acknowledged_tag = self._handled_tag
            await (await channel.get_underlay_channel()).basic_ack(
                self._acknowledged_tag, multiple=True
            )

    async def _on_message(
        self, router: Router, exchange: AbstractExchange, message: DeliveredMessage
    ) -> None:
        """Hand a message to its link, or publish a foot's message again under its walker's key."""
        now_s, key = monotonic(), message.routing_key or ""
        self._handled_tag = message.delivery_tag or 0
        self._takes_over |= bool(message.redelivered)
        if self._began_s > now_s:
            self._began_s = now_s
            if self._takes_over:
                log.info("%s: %s takes over", self._broker, self._node)
        foot = str((message.header.properties.headers or {}).get("foot", ""))
        name = f"{key} {foot}" if foot else key
        if link := router.links.get(name):
            return link.receive(message.body, now_s)
        match = _SAMPLES_KEY.fullmatch(key)
        if match and match[2] and not foot:
            with contextlib.suppress(Exception):  # The loss of the connection is seen elsewhere.
                passed = Message(message.body, headers={"foot": match[2]})
                await exchange.publish(passed, f"gait.{match[1]}.samples", mandatory=False)
            return None
        levels = ["gait", match[1], *[foot] * (foot in ("left", "right"))] if match else [key]
        is_taken_over = self._takes_over and now_s - self._began_s < TAKEOVER_S
        link_type = TakenOverLink if is_taken_over else Link
        if link := router.link(name, route_of("/".join(levels)), True, link_type):
            link.receive(message.body, now_s)
        return None


BATCH = 256
"""The most events that are published before their confirmations are awaited."""
MAX_KEY_BYTES = 255
"""AMQP's limit on the length of a routing key."""
AT_LEAST_ONCE = {"x-mqtt-publish-qos": 1}
"""The header that makes the MQTT plugin hand a message on at QoS 1."""


class AmqpSink(Sink):
    """A sink that publishes events to RabbitMQ.

    An event is held until the broker confirms it, so it may arrive twice, byte for byte the same.
    """

    def __init__(self, url: str, settings: SinkSettings) -> None:
        self._broker, self._counters = Broker.parse(url), settings.counters
        super().__init__(str(self._broker))
        self._in_flight: list[Event] = []

    @property
    def held(self) -> int:
        return len(self.queue) + len(self._in_flight)

    async def run(self) -> None:
        def lost() -> None:
            self._counters.reconnects += 1

        await stay_connected(self._broker, self._publish, lost, retry=True)

    async def _publish(self, channel: AbstractChannel, lost: asyncio.Future[None]) -> None:
        plain = await channel.get_underlay_channel()  # This spares making aio-pika's messages.
        publish = partial(plain.basic_publish, exchange=TOPIC_EXCHANGE)
        while self._in_flight or await self.has_more():
            self._in_flight = self._in_flight or self.pop_batch(BATCH)
            sending = (
                publish(as_json(e), routing_key=_routing_key(e), properties=_properties())
                for e in self._in_flight
            )
            for outcome in await asyncio.gather(*sending, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome if isinstance(outcome, Exception) else ConnectionError()
            self._in_flight = []


def _properties() -> spec.Basic.Properties:
    return spec.Basic.Properties(headers=dict(AT_LEAST_ONCE), delivery_mode=1)


def _routing_key(event: Event) -> str:
    """An event's routing key. A device's name is cut to fit, but the event holds all of it."""
    key = events_topic(event.device).replace("/", ".").removesuffix(".events")
    return key.encode()[: MAX_KEY_BYTES - len(".events")].decode(errors="ignore") + ".events"
