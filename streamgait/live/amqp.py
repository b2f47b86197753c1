"""Events to RabbitMQ, whose MQTT plugin hands them on as `gait/<device>/events`.

One node of a group of gateways, among which RabbitMQ deals the devices out.

    MQTT plugin -> amq.topic -> streamgait.GROUP, by a hash of the topic -> each node's queue

The topics of a walker's two feet would hash apart. So whichever node gets one passes it on under
the walker's own topic, and both feet meet at one node.

Connections to RabbitMQ, through aio-pika. The login and TLS are set as for MQTT.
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
from aiormq.abc import DeliveredMessage

from streamgait._util.backoff import Backoff
from streamgait.errors import StreamgaitError, UsageError
from streamgait.events import Event
from streamgait.live.addresses import route_of
from streamgait.live.broker import Broker
from streamgait.live.device import Device
from streamgait.live.link import Link, Route
from streamgait.live.mqtt.connection import LOGIN, tls_refusal
from streamgait.live.mqtt.sink import events_topic
from streamgait.live.router import Router
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.output.lines import as_json
from streamgait.wire import Packet

for _name in ("aio_pika", "aiormq"):  # Their errors reach us in other ways.
    logging.getLogger(_name).setLevel(logging.CRITICAL + 1)

TOPICS = "amq.topic"
"""Where the MQTT plugin puts messages, and takes them from, with a dot for each slash."""
HEARTBEAT_S = 2
"""The broker gives up a machine that is silent for twice this, and turns to its standby."""
CONNECT_S = 10.0
_REMEDIES = {
    "x-consistent-hash": "run `rabbitmq-plugins enable rabbitmq_consistent_hash_exchange`",
    "ACCESS_REFUSED": "let this user configure, write and read it",
    "NOT_ALLOWED": "let this user into the virtual host /",
    "inequivalent arg": "something else has that name; choose another GROUP or --node",
}

Work = Callable[[AbstractChannel, asyncio.Future[None]], Awaitable[None]]
"""Gets a channel, and a future that fails once the connection is lost."""


async def stay_connected(
    broker: Broker, work: Work, on_loss: Callable[[], None], retry: bool
) -> None:
    """Run `work` until it returns. A refusal before it has ever run is an error."""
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
    lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def lose(_: object, error: BaseException | None) -> None:
        if not lost.done():
            lost.set_exception(error if isinstance(error, AMQPError) else ConnectionError())
            lost.exception()  # At the end, nobody waits for it.

    channel.close_callbacks.add(lose)
    return lost


def _refusal(broker: Broker, error: BaseException) -> str:
    if isinstance(error, AuthenticationError | ProbableAuthenticationError):
        return LOGIN
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLError):
        return (
            tls_refusal(broker, cause)
            or f"TLS failed ({cause.reason}); if this port is without it, write amqp://"
        )
    return ""


log = logging.getLogger(__name__)

KEYS = ("gait.#.samples", "sensor-logger")
QUEUE = {
    "x-single-active-consumer": True,
    "x-max-length-bytes": 256 * 2**20,
    "x-message-ttl": 60_000,
}
"""The oldest go. A minute outlasts a restart, and 256 MB hold a minute of 400 devices."""
WEIGHT = "1"
"""Of a node on the ring of hashes. All count alike."""
PREFETCH, SETTLE_S = 4000, 0.1
"""Messages under way, and how often those that are done are acknowledged, all at once."""
TAKEOVER_S = 5.0
"""A walker who appears so soon after a takeover was served by the node before."""
_ADVICE = "is the plugin rabbitmq_mqtt enabled, and do devices publish to gait/NAME/samples?"
_SAMPLES = re.compile(r"gait\.(.+?)(?:\.(left|right))?\.samples", re.DOTALL)


class TakenOverLink(Link):
    """A link that another node served until now. Its walker's events begin with a gap."""

    def device_for(self, packet: Packet) -> Device:
        device = super().device_for(packet)
        device.starts_with_gap |= not device.samples
        return device


class AmqpSource:
    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        self._broker, self._reconnect = Broker.parse(url), settings.reconnect
        if route or not self._broker.path or not settings.node:
            raise UsageError(f"{url}: write amqp://HOST/GROUP --node NAME, with no NAME= before it")
        self._group, self._node = f"streamgait.{unquote(self._broker.path)}", settings.node
        self._takes_over, self._began_s = False, math.inf
        self._done = self._settled = 0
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
        ring = await channel.declare_exchange(
            self._group, ExchangeType.X_CONSISTENT_HASH, durable=True
        )
        queue = await channel.declare_queue(self._node, durable=True, arguments=dict(QUEUE))
        await queue.bind(ring, WEIGHT)
        for key in KEYS:
            await ring.bind(TOPICS, key)
        found = queue.declaration_result
        self._takes_over |= bool(found.consumer_count or found.message_count)
        if found.consumer_count and self._before_standby:
            await self._before_standby()
        self._began_s, self._done, self._settled = math.inf, 0, 0
        plain = await channel.get_underlay_channel()
        cancelled: list[object] = []
        plain.on_consumer_cancel_callbacks.add(lambda frame: cancelled.append(frame))
        await plain.basic_consume(self._node, partial(self._take, router, ring))
        state = "standing by" if found.consumer_count else "listening"
        log.info("%s: %s as %s of %s", self._broker, state, self._node, self._broker.path)
        silent_s = monotonic() + SILENT_S
        try:
            while not (await asyncio.wait([lost], timeout=SETTLE_S))[0]:
                await self._settle(channel)
                if cancelled:
                    raise ConnectionError("its queue was deleted")
                if not (found.consumer_count or self._done) and monotonic() > silent_s:
                    silent_s = math.inf
                    warn_of_silence(self._broker, _ADVICE)
            lost.result()
        finally:
            with contextlib.suppress(Exception):
                await self._settle(channel)

    async def _settle(self, channel: AbstractChannel) -> None:
        if self._done > self._settled:
            self._settled = self._done
            await (await channel.get_underlay_channel()).basic_ack(self._settled, multiple=True)

    async def _take(
        self, router: Router, ring: AbstractExchange, message: DeliveredMessage
    ) -> None:
        now_s, key = monotonic(), message.routing_key or ""
        self._done = message.delivery_tag or 0
        self._takes_over |= bool(message.redelivered)
        if self._began_s > now_s:
            self._began_s = now_s
            if self._takes_over:
                log.info("%s: %s takes over", self._broker, self._node)
        foot = str((message.header.properties.headers or {}).get("foot", ""))
        name = f"{key} {foot}" if foot else key
        if link := router.links.get(name):
            return link.receive(message.body, now_s)
        match = _SAMPLES.fullmatch(key)
        if match and match[2] and not foot:
            with contextlib.suppress(Exception):  # The loss of the connection is seen elsewhere.
                passed = Message(message.body, headers={"foot": match[2]})
                await ring.publish(passed, f"gait.{match[1]}.samples", mandatory=False)
            return None
        levels = ["gait", match[1], *[foot] * (foot in ("left", "right"))] if match else [key]
        is_taken_over = self._takes_over and now_s - self._began_s < TAKEOVER_S
        link_type = TakenOverLink if is_taken_over else Link
        if link := router.link(name, route_of("/".join(levels)), True, link_type):
            link.receive(message.body, now_s)
        return None


BATCH = 256
MAX_KEY_BYTES = 255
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
    return key.encode()[: MAX_KEY_BYTES - len(".events")].decode(errors="ignore") + ".events"
