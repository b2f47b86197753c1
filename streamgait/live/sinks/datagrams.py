"""An event a datagram, as JSON or as an OSC message."""

import math
import socket
from typing import Any

from pythonosc.osc_message_builder import OscMessageBuilder

from streamgait.errors import UsageError
from streamgait.events import Event
from streamgait.live.sinks.base import SinkSettings
from streamgait.live.sinks.cues import CueSink
from streamgait.live.urls import host_and_port, split_options
from streamgait.text_safety import printable
from streamgait.writers import as_json


class UdpSink(CueSink):
    def __init__(self, url: str, settings: SinkSettings) -> None:
        options = split_options(url, ["only"])[1]
        self._address = host_and_port(url)
        if not self._address[1]:
            raise UsageError(f"{url}: name the port on which the receiver listens")
        super().__init__(url.partition("?")[0], settings, options.get("only"))

    def open(self) -> None:
        found = socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)
        # Most receivers on `localhost` listen on IPv4 alone.
        family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self._socket = socket.socket(family, kind)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setblocking(False)
        self._socket.connect(address)

    def send(self, event: Event) -> None:
        datagram = self.encode(event)
        try:
            self._socket.send(datagram)
        except ConnectionError:  # That is the answer to the last one. This one has yet to go.
            self._socket.send(datagram)
            raise

    def shut(self) -> None:
        self._socket.close()

    def encode(self, event: Event) -> bytes:
        return as_json(event)

    def explain(self, error: OSError) -> str:
        if isinstance(error, ConnectionError):
            return "nothing listens there; start the receiver, or check its port"
        return f"{super().explain(error)}; check the address"


class OscSink(UdpSink):
    """`/gait/TYPE/SIDE`, with the device and then the event's fields in their order."""

    def encode(self, event: Event) -> bytes:
        fields = event.to_dict()
        levels = "/gait", fields.pop("type"), fields.pop("side")
        message = OscMessageBuilder("/".join(filter(None, levels)))
        for name, value in fields.items():
            for each in value if isinstance(value, tuple) else [value]:
                # A date needs a double, which not every receiver reads.
                message.add_arg(_plain(each), "d" if name == "clock_s" else None)
        return message.build().dgram


def _plain(value: Any) -> Any:
    """As a number or a string, which every receiver reads."""
    if isinstance(value, str):
        return printable(value)
    return math.nan if value is None else int(value) if isinstance(value, bool) else value
