"""Xsens MTData2 messages."""

import struct
from collections.abc import Iterator

from streamgait.wire.base import Row, SyncedDecoder, axes

MAX_PAYLOAD = 2048
COUNTER, TIME, ACC, FREE_ACC, GYR = 0x1020, 0x1060, 0x4020, 0x4030, 0x8020
_INTEGERS = {COUNTER: ">H", TIME: ">I"}


class XsensDecoder(SyncedDecoder):
    mark = b"\xfa"

    def frame_size(self, data: bytes, start: int) -> int | None:
        head = data[start : start + 6]
        if not b"\xfa\xff\x36".startswith(head[:3]):
            return None
        if len(head) < 6:
            return 0
        size = 7 + int.from_bytes(head[4:6]) if head[3] == 0xFF else 5 + head[3]
        if size > MAX_PAYLOAD:
            return None
        if len(data) - start < size:
            return 0
        return None if sum(data[start + 1 : start + size]) % 256 else size

    def decode(self, frame: bytes) -> list[Row]:
        try:
            found = dict(items(frame))
        except struct.error:
            self.skip(len(frame), "an MTData2 item has the wrong size")
            return []
        acc = found.get(ACC) or found.get(FREE_ACC, ())
        if len(acc) != 3 or len(found.get(GYR, ())) != 3:
            self.skip(len(frame), "set the Xsens to send both acceleration and rate of turn")
            return []
        names, values = (*axes("acc", "m/s2"), *axes("gyr", "rad/s")), [*acc, *found[GYR]]
        if TIME in found:
            return [(("time [100us]", *names), [*found[TIME], *values])]
        if COUNTER in found:
            return [(("counter", *names), [*found[COUNTER], *values])]
        return [(names, values)]


def items(frame: bytes) -> Iterator[tuple[int, tuple[float, ...]]]:
    """A frame's counter, time and real-valued items, by their id without its format bits."""
    payload, at = frame[6 if frame[3] == 0xFF else 4 : -1], 0
    while at < len(payload):
        code, size = struct.unpack_from(">HB", payload, at)
        data, at = payload[at + 3 : at + 3 + size], at + 3 + size
        if code in _INTEGERS:
            yield code, struct.unpack(_INTEGERS[code], data)
        elif code >> 12 in (2, 4, 8):  # orientation, acceleration, angular velocity
            yield code & 0xFFF0, _reals(data, code & 3)


def _reals(data: bytes, precision: int) -> tuple[float, ...]:
    layout, scale = ((">f", 1), (">i", 2**-20), (">Ih", 2**-32), (">d", 1))[precision]
    return tuple(first * scale + sum(whole) for first, *whole in struct.iter_unpack(layout, data))
