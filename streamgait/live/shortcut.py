"""A short way for the two MQTT packets that come by the thousand.

aiomqtt connects, logs in, subscribes and keeps the connection alive. But for each message it and
paho make three system calls and half a dozen objects, which costs more than the gait analysis. So
once connected, this stands in for the socket: it handles PUBLISH and PUBACK itself, many to a
system call, and passes every other packet on. MQTT 3.1.1, sections 2.2, 3.3 and 3.4.
"""

import asyncio
import ssl
from collections.abc import Callable
from time import monotonic
from typing import Any

import aiomqtt

from streamgait.wire.base import MAX_MESSAGE_BYTES

PUBLISH, PUBACK = 0x30, 0x40
QOS_1, RETAIN = 0x02, 0x01
OWN_IDS = range(0x8000, 0x10000)  # paho counts up from 1, and sends a handful.
READ_BYTES = 16 * 1024
LONGEST_PACKET = MAX_MESSAGE_BYTES + 2**16 + 8
"""Of a longer one only this much is kept, which is enough for it to be refused."""
RETRY_S = 0.002


def packet(kind: int, body: bytes) -> bytes:
    size, head = len(body), bytes([kind])
    while size > 127:
        size, head = size >> 7, head + bytes([size & 127 | 128])
    return head + bytes([size]) + body


def text(value: str) -> bytes:
    encoded = value.encode()
    return len(encoded).to_bytes(2) + encoded


class Shortcut:
    """`on_message` gets topic, payload and arrival time. Retained messages, which are from some
    other time, are left out. `on_acknowledged` gets one of OWN_IDS."""

    def __init__(
        self,
        connection: Any,
        on_message: Callable[[str, bytes, float], None] = lambda *_: None,
        on_acknowledged: Callable[[int], None] = lambda _: None,
    ) -> None:
        self._socket = connection
        self._on_message, self._on_acknowledged = on_message, on_acknowledged
        self._unparsed = self._passed_on = b""
        self._to_discard = 0
        self._unsent = bytearray()
        self._retry: asyncio.TimerHandle | None = None
        self.fileno = connection.fileno

    @classmethod
    def inserted(cls, client: aiomqtt.Client, **callbacks: Any) -> "Shortcut":
        """Take the place of a freshly connected client's socket. Neither library offers a hook."""
        paho: Any = client._client
        if paho._sock is None:
            raise aiomqtt.MqttError("the connection was closed")
        paho._sock = shortcut = cls(paho._sock, **callbacks)
        return shortcut

    def publish(self, topic: bytes, payload: bytes, packet_id: int) -> None:
        """Queue a message at QoS 1, for the next `flush`. `topic` comes from `text`."""
        self._unsent += packet(PUBLISH | QOS_1, topic + packet_id.to_bytes(2) + payload)

    def flush(self) -> None:
        try:
            while self._unsent:
                del self._unsent[: self._socket.send(self._unsent[:READ_BYTES])]
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            if self._retry:
                self._retry.cancel()
            self._retry = asyncio.get_running_loop().call_later(RETRY_S, self.flush)
        except OSError:
            self._unsent.clear()  # The next read finds the connection lost.

    # What paho calls on a socket:

    def send(self, data: bytes) -> int:
        self._unsent += data
        self.flush()
        return len(data)

    def recv(self, count: int) -> bytes:
        if not self._passed_on:
            if not (data := self._socket.recv(READ_BYTES)):
                return b""
            self._take(data, monotonic())
            if self._unsent:
                self.flush()
            if not self._passed_on:
                raise BlockingIOError
        data, self._passed_on = self._passed_on[:count], self._passed_on[count:]
        return data

    def pending(self) -> int:
        decrypted = self._socket.pending() if isinstance(self._socket, ssl.SSLSocket) else 0
        return len(self._passed_on) + decrypted

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._socket.close()

    def _take(self, data: bytes, arrival_s: float) -> None:
        at = min(self._to_discard, len(data))
        self._to_discard -= at
        data = self._unparsed + data
        while at < len(data):
            size, shift, body = 0, 0, at + 1
            while body < len(data) and data[body] & 128 and shift < 21:
                size, shift, body = size | (data[body] & 127) << shift, shift + 7, body + 1
            if body == len(data):
                break
            size, body = size | data[body] << shift, body + 1
            if (stop := body + min(size, LONGEST_PACKET)) > len(data):
                break
            if not self._handled(data[at], data[body:stop], arrival_s):
                self._passed_on += data[at:stop]
            at = body + size
        self._unparsed = data[at:]
        self._to_discard += max(at - len(data), 0)

    def _handled(self, head: int, body: bytes, arrival_s: float) -> bool:
        number = int.from_bytes(body[:2])
        if head & 0xF0 == PUBLISH:
            payload = end = 2 + number
            if head & QOS_1:
                self._unsent += packet(PUBACK, body[end : (payload := end + 2)])
            if not head & RETAIN:
                self._on_message(body[2:end].decode(errors="replace"), body[payload:], arrival_s)
        elif head == PUBACK and number in OWN_IDS:
            self._on_acknowledged(number)
        else:
            return False
        return True
