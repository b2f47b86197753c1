"""Keeps a connection to a broker up, in the best dialect that the broker takes."""

import os
import ssl
from collections.abc import Awaitable, Callable

from streamgait.errors import StreamgaitError
from streamgait.live.backoff import Backoff
from streamgait.live.broker import CA_FILE, CERT_FILE, KEY_FILE, Broker, new_client_id
from streamgait.live.connection import Connection, Dialect, LostError

DIALECTS = [
    Dialect(level, qos, retain) for qos in (1, 0) for retain in (True, False) for level in (5, 4)
]
"""The best first. A 3.1.1 broker cannot say what it lacks, and only hangs up."""
TRY_ANOTHER = {0, 1, 129, 130, 132, 154, 155}
"""No answer, or a complaint about the protocol, retain or QoS."""
LOGIN = (
    "the broker refused the user name or password; set STREAMGAIT_MQTT_USERNAME and "
    "STREAMGAIT_MQTT_PASSWORD"
)
_ID = "the broker refused the client id; STREAMGAIT_MQTT_CLIENT_PREFIX sets how it starts"
_REFUSALS = {2: _ID, 133: _ID} | dict.fromkeys((4, 5, 134, 135), LOGIN)


async def stay_connected(
    broker: Broker,
    work: Callable[[Connection], Awaitable[None]],
    on_loss: Callable[[], None],
    retry: bool = True,
    will: tuple[str, bytes] | None = None,
    older_first: bool = False,
) -> None:
    """Run `work` on a connection until it returns, connecting anew whenever that is lost.

    The client id stays the same, so that the broker lets go of a connection that only seems alive.
    A refusal before any connection has worked is an error, since waiting will not mend it.
    """
    backoff, client_id, has_worked = Backoff(str(broker)), new_client_id(), False
    dialects = [dialect for dialect in DIALECTS if will or (dialect.qos and dialect.retain)]
    if older_first:
        dialects.sort(key=lambda dialect: dialect.level)
    while True:
        try:
            connection = await _connect(broker, client_id, will, dialects.copy())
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
    broker: Broker, client_id: str, will: tuple[str, bytes] | None, untried: list[Dialect]
) -> Connection:
    while True:
        connection = Connection(client_id, untried.pop(0), will)
        try:
            await connection.open(broker)
            return connection
        except BaseException as error:
            await connection.close()
            if isinstance(error, TimeoutError):
                untried = [dialect for dialect in untried if dialect.level < connection.level]
            elif not (isinstance(error, LostError) and error.code in TRY_ANOTHER):
                raise
            if not untried:
                raise


def _refusal(broker: Broker, error: Exception) -> str:
    if isinstance(error, LostError) and error.code in _REFUSALS:
        return _REFUSALS[error.code]
    return tls_refusal(broker, error)


def tls_refusal(broker: Broker, error: Exception) -> str:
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
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); if this port is without it, write mqtt://"
    if "without an answer" in str(error):
        return f"{error}; if this port is for TLS, write mqtts://"
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number and number > 0 else str(error) or "it hung up"
