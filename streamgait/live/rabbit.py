"""Connections to RabbitMQ, through aio-pika. The login and TLS are set as for MQTT."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable

import aio_pika
from aio_pika.abc import AbstractChannel
from aio_pika.exceptions import (
    AMQPError,
    AuthenticationError,
    ChannelInvalidStateError,
    ProbableAuthenticationError,
)

from streamgait.errors import StreamgaitError
from streamgait.live.backoff import Backoff
from streamgait.live.broker import Broker
from streamgait.live.reconnect import LOGIN, tls_refusal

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
