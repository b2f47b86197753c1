"""Connects to an MQTT broker through gmqtt, and reconnects when the connection is lost.

A `Connection` is used once. `stay_connected` makes a new one after each loss, with the best
`MqttOptions` that the broker accepts.
"""

import asyncio
import contextlib
import logging
import math
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import gmqtt
from gmqtt.storage import PersistentStorage

from streamgait._util.concurrency import Backoff
from streamgait.errors import StreamgaitError
from streamgait.live.broker import CA_FILE, CERT_FILE, KEY_FILE, Broker, new_client_id

logging.getLogger("gmqtt").setLevel(logging.CRITICAL + 1)  # Its errors reach us in other ways.

KEEPALIVE_S = 10
ANSWER_S = 10.0
"""How long a broker may take to answer a login or a subscription."""
MQTT_5_S = 2.0
"""How long to wait for an MQTT 5 login before trying 3.1.1. Some older brokers never answer it."""
DISCONNECT_S = 1.0
"""The longest wait for an orderly disconnection."""
MAX_IN_FLIGHT = 256
"""The most messages and subscriptions that may be unanswered at once, if the broker allows so
many."""
MAX_INBOUND_BYTES = 16 * 2**20
"""An MQTT 5 broker is asked to withhold larger messages, which we would have to read whole before
we could refuse them."""

Done = Callable[[bool], None]
"""A callback that is told whether the broker accepted a message or a subscription. A message's
refusal is seen only at QoS 2 in MQTT 5."""


class MqttOptions(NamedTuple):
    """The protocol version and the features that one attempt to connect asks of a broker.

    `level` is 5 for MQTT 5, and 4 for MQTT 3.1.1. `qos` and `retain` are those of the last will.
    """

    level: int
    qos: int
    retain: bool


class LostError(Exception):
    """Raised when a connection to an MQTT broker has ended or was refused.

    `code` is the broker's reason code for a refusal, or 0 if it gave none.
    """

    def __init__(self, reason: str, code: int = 0) -> None:
        super().__init__(reason)
        self.code = code


class _OneTimeClient(gmqtt.Client):  # type: ignore[misc]
    """A gmqtt client that calls `on_end` when its connection is lost, and does not reconnect."""

    on_end: Callable[[], None]

    async def reconnect(self, delay: bool = False) -> None:
        self.on_end()


class _AckStore(PersistentStorage):  # type: ignore[misc]
    """A gmqtt message store that calls each message's callback when the broker has answered.

    gmqtt keeps every unanswered message in its store, so a removal shows that an answer came.
    `open` holds the callback of each such message, and whether it counts as accepted. `next` is
    that pair for the message that is about to be published.
    """

    def __init__(self) -> None:
        super().__init__()
        self.open: dict[int, tuple[Done, bool]] = {}
        self.next: tuple[Done, bool] = (lambda _: None), True

    def push_message(self, mid: int, raw_package: bytes) -> None:
        # At QoS 2 a message comes here again once the broker has accepted it.
        self.open[mid] = (self.open[mid][0], True) if mid in self.open else self.next

    def remove_message_by_mid(self, mid: int) -> None:
        if pending := self.open.pop(mid, None):
            pending[0](pending[1])


class Connection:
    """One connection to an MQTT broker, which is not reused once it has ended.

    `qos`, `retain` and `largest_bytes` are the most that the broker allows.
    """

    def __init__(
        self, client_id: str, options: MqttOptions, will: tuple[str, bytes] | None
    ) -> None:
        self.level, self.retain = options.level, options.retain
        self.qos = 2 if options.qos and options.level == 5 else options.qos
        self.largest_bytes = math.inf
        self._window = MAX_IN_FLIGHT
        self._acks = _AckStore()
        self._subscribing: dict[int, Done] = {}
        self._ended = asyncio.Event()
        self._error: Exception = LostError("the connection was closed")
        self._client = client = _OneTimeClient(
            client_id,
            will_message=will and gmqtt.Message(*will, qos=options.qos, retain=options.retain),
            persistent_storage=self._acks,
            maximum_packet_size=MAX_INBOUND_BYTES,
        )
        client.on_end = self._ended.set
        client.on_disconnect = lambda *_: self._ended.set()
        client.on_connect = self._learn_limits
        client.on_subscribe = lambda _, mid, codes, __: self._subscribing.pop(mid)(codes[0] < 128)

    @property
    def room(self) -> int:
        """How many more messages and subscriptions may be sent before one is answered."""
        return self._window - len(self._acks.open) - len(self._subscribing)

    @property
    def has_small_window(self) -> bool:
        """Whether the broker allows fewer than `MAX_IN_FLIGHT` messages, as only MQTT 5 can."""
        return self._window < MAX_IN_FLIGHT

    async def open(self, broker: Broker) -> None:
        if broker.username:
            self._client.set_auth_credentials(broker.username, broker.password)
        login = asyncio.ensure_future(
            self._client.connect(
                broker.host, broker.port, broker.tls_context() or False, KEEPALIVE_S, self.level
            )
        )
        try:
            with contextlib.suppress(LostError):
                await self.until(login, MQTT_5_S if self.level == 5 else ANSWER_S)
                return
            await asyncio.wait([login], timeout=0.05)  # A refusal's reason is still on its way.
            if not login.done() or not login.exception():
                raise LostError("it closed the connection without an answer")
            login.result()
        except gmqtt.MQTTConnectError as error:
            code = int(re.findall(r"\d+", str(error))[0])
            raise LostError(error.message.lower(), code) from None
        finally:
            login.cancel()

    async def until(self, work: "asyncio.Future[Any]", timeout_s: float | None = None) -> Any:
        """Wait for the result of `work`. Raises if the connection ends or the time runs out."""
        ending = asyncio.ensure_future(self._ended.wait())
        try:
            await asyncio.wait([work, ending], timeout=timeout_s, return_when="FIRST_COMPLETED")
        finally:
            ending.cancel()
        if work.done():
            return work.result()
        raise self._error if self._ended.is_set() else TimeoutError("it does not answer")

    async def answer(self, request: Callable[[Done], None]) -> bool:
        """Publish or subscribe, and wait for the broker's answer."""
        answered: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        request(answered.set_result)
        return bool(await self.until(answered, ANSWER_S))

    def listen(self, receive: Callable[[str, bytes], None]) -> None:
        """Call `receive` with each message's topic and payload.

        Retained messages are old, and are left out.
        """

        def on_message(
            _: object, topic: str, payload: bytes, __: int, extras: dict[str, Any]
        ) -> None:
            try:
                if not extras["retain"]:
                    receive(topic, payload)
            except Exception as error:  # gmqtt would swallow it.
                self._error = error
                self._ended.set()

        self._client.on_message = on_message

    def subscribe(self, topic_filter: str, qos: int, done: Done) -> None:
        self._subscribing[self._client.subscribe(topic_filter, qos=qos)] = done

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool, done: Done) -> None:
        self._acks.next = done, qos < 2
        self._client.publish(topic, payload, qos, retain)
        if not qos:
            done(True)

    async def close(self) -> None:
        """Disconnect in an orderly way if still connected, so that the last will is not sent."""
        self._client.on_message = lambda *_: None
        with contextlib.suppress(OSError):
            await asyncio.wait_for(self._client.disconnect(), DISCONNECT_S)

    def _learn_limits(self, _: object, __: int, ___: int, stated: dict[str, Any]) -> None:
        limits = {name: value[0] for name, value in stated.items() if isinstance(value, list)}
        self.qos = min(self.qos, limits.get("max_qos", 2))
        self.retain &= bool(limits.get("retain_available", 1))
        # gmqtt keeps one packet id back, and a status message must always find one.
        self._window = min(MAX_IN_FLIGHT, max(limits.get("receive_maximum", math.inf) - 2, 1))
        self.largest_bytes = limits.get("maximum_packet_size", math.inf)


OPTIONS_TO_TRY = [
    MqttOptions(level, qos, retain)
    for qos in (1, 0)
    for retain in (True, False)
    for level in (5, 4)
]
"""The options to try, the best first. A 3.1.1 broker cannot say what it lacks, and only hangs
up."""
TRY_ANOTHER = {0, 1, 129, 130, 132, 154, 155}
"""The reason codes after which the next options are tried: no answer, or a complaint about the
protocol version, retain or QoS."""
LOGIN_REFUSED = (
    "the broker refused the user name or password; set STREAMGAIT_MQTT_USERNAME and "
    "STREAMGAIT_MQTT_PASSWORD"
)
_ID_REFUSED = "the broker refused the client id; STREAMGAIT_MQTT_CLIENT_PREFIX sets how it starts"
_REFUSALS = {2: _ID_REFUSED, 133: _ID_REFUSED} | dict.fromkeys((4, 5, 134, 135), LOGIN_REFUSED)


async def stay_connected(
    broker: Broker,
    work: Callable[[Connection], Awaitable[None]],
    on_loss: Callable[[], None],
    retry: bool = True,
    will: tuple[str, bytes] | None = None,
    older_first: bool = False,
) -> None:
    """Run `work` on a connection until it returns, reconnecting whenever the connection is lost.

    The client id stays the same, so that the broker drops an earlier connection that only seems
    alive. A refusal before any connection has worked is an error, since waiting will not help.
    `will` is the topic and payload of the last will. With `older_first`, 3.1.1 is tried before MQTT
    5.
    """
    backoff, client_id, has_worked = Backoff(str(broker)), new_client_id(), False
    candidates = [options for options in OPTIONS_TO_TRY if will or (options.qos and options.retain)]
    if older_first:
        candidates.sort(key=lambda options: options.level)
    while True:
        try:
            connection = await _connect(broker, client_id, will, candidates.copy())
            has_worked = True
            backoff.succeeded()
            try:
                return await work(connection)
            finally:
                await connection.close()
        except (LostError, OSError) as error:
            refusal = _refusal(broker, error)
            reason = refusal or _reason(broker, error)
            if (refusal and not has_worked) or not retry:
                raise StreamgaitError(f"{broker}: {reason}") from None
            if has_worked and not backoff.failing:
                on_loss()
            await backoff.wait(reason)


async def _connect(
    broker: Broker, client_id: str, will: tuple[str, bytes] | None, untried: list[MqttOptions]
) -> Connection:
    """Open a connection with the first of the `untried` options that the broker accepts."""
    while True:
        connection = Connection(client_id, untried.pop(0), will)
        try:
            await connection.open(broker)
            return connection
        except BaseException as error:
            await connection.close()
            if isinstance(error, TimeoutError):
                untried = [options for options in untried if options.level < connection.level]
            elif not (isinstance(error, LostError) and error.code in TRY_ANOTHER):
                raise
            if not untried:
                raise


def _refusal(broker: Broker, error: Exception) -> str:
    """Explain a refused login, client id or certificate. Returns "" for any other error."""
    if isinstance(error, LostError) and error.code in _REFUSALS:
        return _REFUSALS[error.code]
    return tls_refusal(broker, error)


def tls_refusal(broker: Broker, error: Exception) -> str:
    """Explain that either side does not trust the other's certificate, or return ""."""
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = f"for an authority of your own, set {CA_FILE}"
        if "mismatch" in error.verify_message:
            remedy = "reach the broker by a name that its certificate holds"
        elif ca_file := os.environ.get(CA_FILE):
            remedy = f"it must be valid, and signed by the authority in {ca_file}"
        return f"the broker's certificate is not trusted ({error.verify_message}); {remedy}"
    hung_up = isinstance(error, LostError) and "without an answer" in str(error)
    if broker.tls and (hung_up or "ALERT" in str(error)):
        if cert_file := os.environ.get(CERT_FILE):
            return f"the broker hung up, and seems not to accept the certificate in {cert_file}"
        return (
            f"the broker hung up, and seems to want a certificate; set {CERT_FILE} and {KEY_FILE}"
        )
    return ""


def _reason(broker: Broker, error: Exception) -> str:
    """Explain a failure to connect that is not a refusal."""
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); if this port is without it, write mqtt://"
    if "without an answer" in str(error):
        return f"{error}; if this port is for TLS, write mqtts://"
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number and number > 0 else str(error) or "it hung up"
