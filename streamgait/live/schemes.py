"""Every kind of source and sink that a URL names. `--help` and the errors are made from these.

A kind's module is imported only when it is used, which keeps `--help` quick.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from streamgait.errors import UsageError, require_extra


class Scheme(NamedTuple):
    """`maker` is MODULE:NAME below `streamgait.live`. `needs` is an extra and its modules."""

    names: tuple[str, ...]
    form: str
    maker: str
    needs: tuple[str, ...] = ()

    def load(self) -> Callable[..., Any]:
        if self.needs:
            require_extra(*self.needs)
        module, _, name = self.maker.partition(":")
        maker: Callable[..., Any] = getattr(import_module(f"streamgait.live.{module}"), name)
        return maker


MQTT = ("mqtt", "mqtts", "ws", "wss")  # The last two are known only to be refused by name.
AMQP, _AIO_PIKA = ("amqp", "amqps"), ("cluster", "aio_pika")
_PYSERIAL = ("socket", "rfc2217", "hwgrep", "spy", "alt", "loop", "cp2110")
SOURCES = (
    Scheme(MQTT, "mqtt[s]://HOST[:PORT]/FILTER", "mqtt.source:mqtt_source"),
    Scheme(AMQP, "amqp[s]://HOST/GROUP", "amqp:AmqpSource", _AIO_PIKA),
    Scheme(("ble",), "ble://NAME", "sources.ble:BleSource"),
    Scheme(("udp", "osc"), "udp://HOST:PORT", "sources.sockets:UdpSource"),
    Scheme(("tcp",), "tcp://HOST:PORT", "sources.sockets:TcpSource"),
    Scheme(("http",), "http://HOST:PORT", "sources.http:HttpSource"),
    Scheme(("lsl",), "lsl://NAME", "lsl:LslSource"),
    Scheme(_PYSERIAL, "a pyserial URL such as socket://HOST:PORT", "sources.streams:serial_source"),
)
SINKS = (
    Scheme(MQTT, "mqtt[s]://HOST[:PORT]", "mqtt.sink:mqtt_sink"),
    Scheme(AMQP, "amqp[s]://HOST", "amqp:AmqpSink", _AIO_PIKA),
    Scheme(("serial",), "serial://PORT", "sinks.serial:SerialSink"),
    Scheme(("udp",), "udp://HOST:PORT", "sinks.cues:UdpSink"),
    Scheme(("osc",), "osc://HOST:PORT", "sinks.cues:OscSink"),
    Scheme(("lsl",), "lsl://NAME", "lsl:LslSink"),
)


def forms(table: Sequence[Scheme]) -> str:
    return ", ".join(scheme.form for scheme in table)


def scheme_of(url: str, table: Sequence[Scheme]) -> Scheme:
    name = url.partition("://")[0].lower()
    if found := next((scheme for scheme in table if name in scheme.names), None):
        return found
    kind = "source" if table is SOURCES else "sink"
    raise UsageError(f"{name}:// is no kind of {kind}; choose from {forms(table)}")
