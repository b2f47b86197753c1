"""One node of a group of gateways, among which RabbitMQ deals the devices out.

    MQTT plugin -> amq.topic -> streamgait.GROUP, by a hash of the topic -> each node's queue

The topics of a walker's two feet would hash apart. So whichever node gets one passes it on under
the walker's own topic, and both feet meet at one node.
"""

import asyncio
import contextlib
import logging
import math
import re
from functools import partial
from time import monotonic
from urllib.parse import unquote

from aio_pika import ExchangeType, Message
from aio_pika.abc import AbstractChannel, AbstractExchange
from aiormq.abc import DeliveredMessage

from streamgait.errors import UsageError
from streamgait.live.broker import Broker
from streamgait.live.hub import Hub
from streamgait.live.link import Route
from streamgait.live.rabbit import TOPICS, stay_connected
from streamgait.live.sources.base import SILENT_S, SourceSettings, warn_of_silence
from streamgait.live.topics import route_of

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


class AmqpSource:
    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        self._broker, self._reconnect = Broker.parse(url), settings.reconnect
        if route or not self._broker.path or not settings.node:
            raise UsageError(f"{url}: write amqp://HOST/GROUP --node NAME, with no NAME= before it")
        self._group, self._node = f"streamgait.{unquote(self._broker.path)}", settings.node
        self._takes_over, self._began_s = False, math.inf
        self._done = self._settled = 0

    async def run(self, hub: Hub) -> None:
        def lost() -> None:
            hub.counters.reconnects += 1
            self._takes_over = True
            hub.interrupt_topics()

        await stay_connected(self._broker, partial(self._consume, hub), lost, self._reconnect)

    async def _consume(
        self, hub: Hub, channel: AbstractChannel, lost: asyncio.Future[None]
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
        if found.consumer_count and hub.anteroom:  # It will have no time for that later.
            await hub.anteroom.preparer.prepare_all()
        self._began_s, self._done, self._settled = math.inf, 0, 0
        plain = await channel.get_underlay_channel()
        cancelled: list[object] = []
        plain.on_consumer_cancel_callbacks.add(lambda frame: cancelled.append(frame))
        await plain.basic_consume(self._node, partial(self._take, hub, ring))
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

    async def _take(self, hub: Hub, ring: AbstractExchange, message: DeliveredMessage) -> None:
        now_s, key = monotonic(), message.routing_key or ""
        self._done = message.delivery_tag or 0
        self._takes_over |= bool(message.redelivered)
        if self._began_s > now_s:
            self._began_s = now_s
            if self._takes_over:
                log.info("%s: %s takes over", self._broker, self._node)
        foot = str((message.header.properties.headers or {}).get("foot", ""))
        name = f"{key} {foot}" if foot else key
        if link := hub.links.get(name):
            return hub.receive(link, message.body, now_s)
        match = _SAMPLES.fullmatch(key)
        if match and match[2] and not foot:
            with contextlib.suppress(Exception):  # The loss of the connection is seen elsewhere.
                passed = Message(message.body, headers={"foot": match[2]})
                await ring.publish(passed, f"gait.{match[1]}.samples", mandatory=False)
            return None
        levels = ["gait", match[1], *[foot] * (foot in ("left", "right"))] if match else [key]
        if link := hub.link(name, route_of("/".join(levels)), messages=True):
            link.is_taken_over = self._takes_over and now_s - self._began_s < TAKEOVER_S
            hub.receive(link, message.body, now_s)
        return None
