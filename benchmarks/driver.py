"""The devices' side of the live benchmark: it writes on schedule and times each answer.

It speaks MQTT through a bare socket, since a client library would take the core that the broker
and streamgait need.
"""

import gc
import os
import select
import socket
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import orjson

from firmware_sim.device import Device
from firmware_sim.encoders import Json, Text
from firmware_sim.walker import Walker
from streamgait import Analysis, Engine

DISTINCT_WALKS = 20
SETTLING_S = 4.0
"""Answers to earlier samples are not timed: every device joins in that time."""
Send = Callable[[int, int], None]
"""Sends the messages from one number up to another, in which the devices take turns."""


@dataclass(frozen=True)
class Script:
    """One walk's messages, the time of each one's first sample, and how many events they give."""

    messages: list[bytes]
    starts_s: list[float]
    events: int
    deciding: int


@cache
def script(seed: int, seconds: float, packet_s: float, symmetry: bool = True) -> Script:
    """Two feet at 300 Hz. A packet of one sample goes as a text line, and others as JSON."""
    block = Walker(seed).read(seconds)
    device = Device("", Json if packet_s > 0.004 else Text, packet_s)
    messages = [data.strip() for _, data in device.transmissions([block]) if data]
    starts_s = [
        float(m.partition(b":")[2].lstrip(b"[").partition(b",")[0]) - 1e-5 for m in messages
    ]
    events = Engine(analysis=Analysis(symmetry=symmetry)).push(block)
    deciding = {bisect_right(starts_s, event.detected_s) - 1 for event in events}
    return Script(
        [m + b" " * (at in deciding) for at, m in enumerate(messages)],
        starts_s,
        len(events),
        len(deciding),
    )


def packet(kind: int, body: bytes) -> bytes:
    size, head = len(body), bytes([kind])
    while size > 127:
        size, head = size >> 7, head + bytes([size & 127 | 128])
    return head + bytes([size]) + body


@cache
def text(value: str) -> bytes:
    return len(value).to_bytes(2) + value.encode()


def publish(device: int, message: bytes) -> bytes:
    return packet(0x30, text(f"gait/{device}/samples") + message)


def connect(port: int) -> socket.socket:
    """A clean session that is subscribed to all events."""
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.sendall(packet(0x10, text("MQTT") + b"\x04\x02\0\0" + text("driver")))
    connection.sendall(packet(0x82, b"\0\1" + text("gait/+/events") + b"\0"))
    connection.recv(9, socket.MSG_WAITALL)
    return connection


def _answers(chunks: list[tuple[float, bytes]]) -> Iterator[tuple[float, int, float]]:
    """Arrival, device and deciding time of each answer, whether in a line or an MQTT packet."""
    rest = b""
    for arrival_s, chunk in chunks:
        *whole, rest = (rest + chunk).split(b"}")
        for piece in whole:
            if b'"detected_s"' in piece:
                answer = orjson.loads(piece[piece.rindex(b'{"') :] + b"}")
                yield arrival_s, int(answer["device"]), answer["detected_s"]


def writer(scripts: list[Script], frame: Callable[[int, bytes], bytes], out: int) -> Send:
    count = len(scripts)

    def send(first: int, stop: int) -> None:
        turns = (divmod(number, count) for number in range(first, stop))
        data = b"".join([frame(device, scripts[device].messages[at]) for at, device in turns])
        while data:
            data = data[os.write(out, data) :]

    return send


def drive(
    scripts: list[Script], period_s: float, send: Send, back: int
) -> tuple[np.typing.NDArray[np.float64], int]:
    """Send every device's messages, evenly staggered. Returns latencies in ms, and all answers."""
    count, total = len(scripts), len(scripts) * len(scripts[0].messages)
    written_s, chunks, sent = np.zeros(total), [], 0
    gc.disable()
    start_s = time.perf_counter()
    while True:
        now_s = time.perf_counter()
        due = min(int((now_s - start_s) / period_s * count) + 1, total)
        if due > sent:
            written_s[sent:due] = now_s
            send(sent, due)
            sent = due
        wait_s = 2.0 if sent == total else start_s + sent * period_s / count - time.perf_counter()
        if select.select([back], [], [], max(wait_s, 0.0005 * (count > 1), 0))[0]:
            chunks.append((time.perf_counter(), os.read(back, 2**16)))
        elif sent == total:
            break
    gc.enable()
    answers = list(_answers(chunks))
    latencies_s = [
        arrival_s
        - written_s[(bisect_right(scripts[device].starts_s, detected_s) - 1) * count + device]
        for arrival_s, device, detected_s in answers
        if detected_s > SETTLING_S
    ]
    return np.array(latencies_s) * 1e3, len(answers)
