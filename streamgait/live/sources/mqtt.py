"""Samples from an MQTT subscription, a link a topic."""

import asyncio
import logging

import aiomqtt

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.broker import Broker
from streamgait.live.hub import Hub
from streamgait.live.link import Route
from streamgait.live.shortcut import Shortcut
from streamgait.live.topics import route_of

log = logging.getLogger(__name__)

DEFAULT_FILTER = "gait/+/samples"
REVIEW_S = 1.0


class MqttSource:
    def __init__(self, broker: Broker, route: Route | None, reconnect: bool) -> None:
        self._broker, self._route, self._reconnect = broker, route, reconnect
        self._filter = broker.path or DEFAULT_FILTER
        try:
            aiomqtt.Wildcard(self._filter)
        except ValueError:
            raise UsageError(
                f"{self._filter!r} is not a topic filter such as {DEFAULT_FILTER}"
            ) from None

    async def run(self, hub: Hub) -> None:
        def receive(topic: str, payload: bytes, arrival_s: float) -> None:
            link = hub.links.get(topic)
            if link is None and not topic.endswith(("/events", "/status")):
                link = hub.link(topic, route_of(topic, self._route), messages=True)
            if link:
                hub.receive(link, payload, arrival_s)

        async def listen(client: aiomqtt.Client) -> None:
            Shortcut.inserted(client, on_message=receive)
            granted = await client.subscribe(self._filter, qos=1)
            if any(getattr(code, "is_failure", code == 128) for code in granted):
                raise StreamgaitError(f"{self._broker}: not allowed to subscribe to {self._filter}")
            log.info("%s: listening to %s", self._broker, self._filter)
            await anext(client.messages)  # Nothing is ever queued, so this raises on a loss.

        def lost() -> None:
            hub.counters.reconnects += 1
            for link in hub.links.values():
                if link.messages:
                    hub.interrupt(link)

        watch = asyncio.create_task(self._watch_for_split(hub))
        try:
            await self._broker.stay_connected(listen, lost, self._reconnect)
        finally:
            watch.cancel()

    async def _watch_for_split(self, hub: Hub) -> None:
        """A shared subscription dealt out message by message leaves holes in every device."""
        while self._filter.startswith("$share/"):
            await asyncio.sleep(REVIEW_S)
            for device in hub.devices.values():
                if any(clock.holes > max(10, clock.packets / 3) for clock in device.clocks):
                    log.warning(
                        "%s gets only some of its messages: the broker deals this shared "
                        "subscription out one by one, which splits a device. Give each process "
                        "its own topic filter, or use a broker that shares by topic hash",
                        device.name,
                    )
                    return
