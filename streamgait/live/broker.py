"""The connection to an MQTT broker, kept up for sources and sinks alike."""

import asyncio
import logging
import os
import socket
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.backoff import Backoff

log = logging.getLogger(__name__)
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.setLevel(logging.CRITICAL)  # Its errors reach us as exceptions.

SCHEMES = ("mqtt://", "mqtts://")
KEEPALIVE_S = 10


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool
    username: str | None
    path: str

    @classmethod
    def parse(cls, url: str) -> Self:
        scheme, _, rest = url.partition("://")
        address, _, path = rest.partition("/")
        if ":" in address.rpartition("@")[0]:
            raise UsageError(
                "a password in a URL shows in the process list; set STREAMGAIT_MQTT_PASSWORD"
            )
        try:
            parts = urlsplit(f"//{address}")
            port = parts.port or (8883 if scheme == "mqtts" else 1883)
        except ValueError as error:
            raise UsageError(f"{url}: {error}") from None
        if not parts.hostname:
            raise UsageError(f"{url}: write mqtt://HOST[:PORT]")
        username = unquote(parts.username or "") or os.environ.get("STREAMGAIT_MQTT_USERNAME")
        return cls(parts.hostname, port, scheme == "mqtts", username, path)

    def __str__(self) -> str:
        return f"mqtt{'s' * self.tls}://{self.host}:{self.port}"

    def client(self, **options: Any) -> aiomqtt.Client:
        ca_file = os.environ.get("STREAMGAIT_MQTT_CA_FILE")
        try:
            tls = ssl.create_default_context(cafile=ca_file) if self.tls else None
        except OSError as error:
            raise UsageError(f"STREAMGAIT_MQTT_CA_FILE={ca_file}: {error}") from None
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=os.environ.get("STREAMGAIT_MQTT_PASSWORD"),
            tls_context=tls,
            keepalive=KEEPALIVE_S,
            logger=_client_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    async def stay_connected(
        self,
        work: Callable[[aiomqtt.Client], Awaitable[None]],
        on_loss: Callable[[], None],
        retry: bool = True,
        **options: Any,
    ) -> None:
        """Run `work` on a connection until it returns, connecting anew whenever that is lost.

        A refusal before any connection has worked is an error, since waiting will not mend it.
        """
        backoff, has_worked = Backoff(str(self)), False
        while True:
            try:
                async with self.client(**options) as client:
                    has_worked = True
                    backoff.succeeded()
                    return await work(client)
            except aiomqtt.MqttError as error:
                refusal = self._refusal(error)
                if (refusal and not has_worked) or not retry:
                    raise StreamgaitError(f"{self}: {refusal or error}") from None
                if not backoff.failing:
                    on_loss()
                await backoff.wait(refusal or str(error))
            # aiomqtt turns some cancellations into its own errors.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError

    def _refusal(self, error: aiomqtt.MqttError) -> str:
        if isinstance(error, MqttConnectError) and error.rc in (4, 5, 134, 135):
            return (
                "the broker refused the user name or password; set STREAMGAIT_MQTT_USERNAME and "
                "STREAMGAIT_MQTT_PASSWORD"
            )
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            reason = str(error).partition("verify failed: ")[2].partition(" (_ssl")[0]
            return (
                f"the broker's certificate is not trusted ({reason}); for an authority of your "
                "own, set STREAMGAIT_MQTT_CA_FILE"
            )
        return ""
