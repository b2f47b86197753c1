"""Devices that reach out: with datagrams, a connection, HTTP pushes, or an LSL outlet."""

import contextlib
import http.client
import socket
import time
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np
import orjson

from firmware_sim.transports import SETTLE_S, Transport
from streamgait.errors import StreamgaitError
from streamgait.live.addresses import host_and_port
from streamgait.live.lsl import load_pylsl


class Udp(Transport):
    def __init__(self, url: str) -> None:
        host, port = host_and_port(url)
        self._peer: Any
        family, kind, _, _, self._peer = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        self._socket = socket.socket(family, kind)

    def send(self, data: bytes) -> None:
        self._socket.sendto(data, self._peer)

    def close(self) -> None:
        self._socket.close()


class TcpClient(Transport):
    def __init__(self, url: str) -> None:
        self._peer = host_and_port(url)
        self._socket: socket.socket | None = self._connect()

    def _connect(self) -> socket.socket:
        connection = socket.create_connection(self._peer)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def send(self, data: bytes) -> None:
        try:
            self._socket = self._socket or self._connect()
            self._socket.sendall(data)
        except OSError:
            self.unplug()

    def unplug(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


class Http(Transport):
    """Without a path in the URL, the device's name is the path."""

    def __init__(self, url: str, device: str) -> None:
        parts = urlsplit(url)
        path = parts.path.strip("/") or quote(device, safe="")
        self._target = f"/{path}{'?' * bool(parts.query)}{parts.query}"
        self._connection = http.client.HTTPConnection(*host_and_port(url))
        self._connection.connect()

    def send(self, data: bytes) -> None:
        try:
            self._connection.request("POST", self._target, data)
            answer = self._connection.getresponse()
            text = answer.read().decode(errors="replace")
        except (OSError, http.client.HTTPException):
            self.unplug()
            return
        if answer.status != http.HTTPStatus.OK:
            raise StreamgaitError(f"the push was refused with {answer.status}: {text[:200]}")

    def unplug(self) -> None:
        self._connection.close()


class Lsl(Transport):
    """Takes what the encoder `Described` writes. The outlet is made from the first of that."""

    def __init__(self, name: str) -> None:
        self._lsl, self._name, self.address = load_pylsl(), name, f"lsl://{name}"
        self._outlet: Any = None
        self._zero_s = 0.0

    def prepare(self, first: bytes) -> None:
        packet = orjson.loads(first.splitlines()[0])
        steps_s, labels = np.diff(packet["times_s"]), packet["labels"]
        rate_hz = round(1 / np.median(steps_s), 1) if len(steps_s) else 0
        info = self._lsl.StreamInfo(
            self._name, "MoCap", len(labels), rate_hz, "double64", self._name
        )
        channels = info.desc().append_child("channels")
        for label, unit in zip(labels, packet["units"], strict=True):
            channel = channels.append_child("channel")
            channel.append_child_value("label", label).append_child_value("unit", unit)
        self._outlet = self._lsl.StreamOutlet(info)

    def await_reader(self) -> None:
        while not self._outlet.wait_for_consumers(0.2):
            pass
        time.sleep(SETTLE_S)
        self._zero_s = self._lsl.local_clock()

    def send(self, data: bytes) -> None:
        if not self._outlet:
            self.prepare(data)
        with contextlib.suppress(orjson.JSONDecodeError, ValueError, KeyError):  # --corrupt
            for packet in map(orjson.loads, data.splitlines()):
                times_s = [self._zero_s + time_s for time_s in packet["times_s"]]
                self._outlet.push_chunk(np.array(packet["values"], float), times_s)

    def unplug(self) -> None:
        self._outlet = None

    def close(self) -> None:
        time.sleep(3 * SETTLE_S)  # An inlet discards what it holds when its outlet goes.
        self.unplug()
