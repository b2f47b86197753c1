import asyncio
import socket
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from streamgait.live.shortcut import LONGEST_PACKET, Shortcut, packet, text

PING_RESPONSE, PAHOS_ACK = b"\xd0\0", b"\x40\x02\0\x01"


@given(
    st.lists(st.floats(0, 1), max_size=30),
    st.sampled_from([0, 130, 20_000, LONGEST_PACKET + 70_000]),
)
def test_packets_are_told_apart_however_they_are_cut(shares, size):
    stream = b"".join(
        [
            packet(0x30, text("gait/ä/samples") + bytes(size)),
            PING_RESPONSE,
            packet(0x31, text("retained") + b"old"),
            packet(0x32, text("sure") + b"\x12\x34" + b"new"),
            b"\x40\x02\x80\x07",
            PAHOS_ACK,
        ]
    )
    edges = sorted(
        {*range(0, len(stream), 9000), *(int(s * len(stream)) for s in shares), len(stream)}
    )
    messages, acknowledged, passed_on = [], [], b""
    broker, own = socket.socketpair()
    with broker, own:
        shortcut = Shortcut(own, lambda *message: messages.append(message[:2]), acknowledged.append)
        for start, stop in pairwise(edges):
            broker.sendall(stream[start:stop])
            try:
                passed_on += shortcut.recv(100)
            except BlockingIOError:
                assert not shortcut.pending()
        assert broker.recv(100) == b"\x40\x02\x12\x34"
    assert messages == [("gait/ä/samples", bytes(min(size, LONGEST_PACKET - 17))), ("sure", b"new")]
    assert (acknowledged, passed_on) == ([0x8007], PING_RESPONSE + PAHOS_ACK)


async def test_what_a_full_socket_cannot_take_is_sent_later():
    broker, own = socket.socketpair()
    with broker, own:
        own.setblocking(False)
        broker.setblocking(False)
        (shortcut := Shortcut(own)).publish(text("t"), bytes(10**6), 0x8000)
        shortcut.send(b"\xc0\0")
        expected, received = packet(0x32, b"\0\1t\x80\0" + bytes(10**6)) + b"\xc0\0", b""
        while len(received) < len(expected):
            received += await asyncio.get_running_loop().sock_recv(broker, 2**16)
    assert received == expected
