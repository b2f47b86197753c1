"""The address, login and TLS settings of an MQTT or AMQP broker."""

import os
import secrets
import ssl
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote, urlsplit

from streamgait.errors import UsageError
from streamgait.live.schemes import MQTT

SCHEMES = tuple(f"{name}://" for name in MQTT)
PORTS = {"mqtt": (1883, 8883), "amqp": (5672, 5671)}
"""Each protocol's default ports, without and with TLS."""
CA_FILE, CERT_FILE, KEY_FILE = (f"STREAMGAIT_MQTT_{name}_FILE" for name in ("CA", "CERT", "KEY"))


@dataclass(frozen=True)
class Broker:
    """The address of an MQTT or AMQP broker, and the means to log in to it.

    The password and the TLS files come from the environment. `path` is what follows the host in the
    URL: a topic filter, or the name of an AMQP group.
    """

    host: str
    port: int
    tls: bool
    username: str | None
    path: str
    protocol: str = "mqtt"

    @classmethod
    def parse(cls, url: str, default_host: str | None = None) -> Self:
        scheme, _, rest = url.partition("://")
        protocol, tls = scheme.lower().removesuffix("s"), scheme.lower().endswith("s")
        address, _, path = rest.partition("/")
        if ":" in address.rpartition("@")[0]:
            raise UsageError(
                "a password in a URL shows in the process list; set STREAMGAIT_MQTT_PASSWORD"
            )
        if scheme.lower() in ("ws", "wss"):
            raise UsageError(
                f"{url}: MQTT over WebSockets is not supported; use the broker's mqtt:// or "
                "mqtts:// port"
            )
        try:
            parts = urlsplit(f"//{address}")
            port = parts.port or PORTS[protocol][tls]
        except ValueError as error:
            raise UsageError(f"{url}: {error}") from None
        if not (host := parts.hostname or default_host):
            raise UsageError(f"{url}: write {protocol}://HOST[:PORT]")
        username = unquote(parts.username or "") or os.environ.get("STREAMGAIT_MQTT_USERNAME")
        return cls(host, port, tls, username, path, protocol)

    def __str__(self) -> str:
        return f"{self.protocol}{'s' * self.tls}://{self.host}:{self.port}"

    @property
    def password(self) -> str | None:
        return os.environ.get("STREAMGAIT_MQTT_PASSWORD")

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        ca_file, cert_file, key_file = map(os.environ.get, (CA_FILE, CERT_FILE, KEY_FILE))
        try:
            context = ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise UsageError(f"{CA_FILE}={ca_file}: {error}") from None
        if ca_file:
            # From Python 3.13 on, a certificate authority must state its key usage. Those made by
            # mosquitto's own recipe do not, and the user has chosen to trust this one.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if cert_file:
            try:
                context.load_cert_chain(cert_file, key_file, password="")
            except OSError as error:
                raise UsageError(
                    f"{CERT_FILE}={cert_file}: {error}; it must be PEM, and its key, without a "
                    f"passphrase, must be in it or in {KEY_FILE}"
                ) from None
        return context


def new_client_id() -> str:
    """A random MQTT client id.

    By default it is 22 letters and digits, which every broker must accept.
    """
    return os.environ.get("STREAMGAIT_MQTT_CLIENT_PREFIX", "streamgait") + secrets.token_hex(6)
