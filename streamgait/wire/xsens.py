"""Xsens MTData2 messages."""

import struct
from collections import deque
from collections.abc import Iterator

from streamgait.wire.base import Row, SyncedDecoder
from streamgait.wire.xsens_outputs import (
    ACC,
    ACC_HR,
    ACCELERATIONS,
    COUNTER,
    DELTA_Q,
    DELTA_V,
    GYR,
    GYR_HR,
    RATES_OF_TURN,
    SIZES,
    TIME,
    Items,
    Pairing,
    row,
    seconds_between,
)

MAX_PAYLOAD = 2048
SURVEY_S, SURVEY_FRAMES = 0.1, 128
"""Among high-rate messages, 3,600 a second at most, a 50 Hz output shows within either."""
FEW_FRAMES = 4
"""Without high-rate messages, these show every output and the period."""
_INTEGERS = {COUNTER: ">H", TIME: ">I"}


class XsensDecoder(SyncedDecoder):
    """Acceleration and Rate of Turn in one message are a sample. Other outputs are paired."""

    mark = b"\xfa"

    def __init__(self) -> None:
        super().__init__()
        self._whole = False  # Whole samples come, and other messages are extras.
        self._pairing: Pairing | None = None
        self._held: deque[tuple[Items, int]] = deque()
        self._seen: set[int] = set()
        self._missed = 0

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
        if len(found.get(ACC, ())) == len(found.get(GYR, ())) == 3:
            if self._held:
                self._begin_survey()
            self._whole, self._pairing, self._missed = True, None, 0
            return [row(found, [*found[ACC], *found[GYR]])]
        found = {code: item for code, item in found.items() if len(item) == SIZES.get(code)}
        if not (self._whole or self._pairing):
            return self._survey(found, len(frame))
        rows = self._pairing.take(found) if self._pairing else []
        self._missed = 0 if rows else self._missed + 1
        if self._missed > SURVEY_FRAMES:  # The device has been set up anew.
            self._begin_survey()
        return rows

    def _begin_survey(self) -> None:
        self._whole, self._pairing, self._missed = False, None, 0
        self._held.clear()
        self._seen.clear()

    def _survey(self, found: Items, size: int) -> list[Row]:
        """Hold frames until all outputs have shown, so that the rate never changes on the way."""
        self._held.append((found, size))
        self._seen.update(found)
        if len(self._held) > SURVEY_FRAMES:
            self.skip(self._held.popleft()[1])
        usable = self._seen if TIME in self._seen else self._seen - {DELTA_V, DELTA_Q}
        acc = next((code for code in ACCELERATIONS if code in usable), None)
        gyr = next((code for code in RATES_OF_TURN if code in usable), None)
        if not (acc and gyr):
            self.complaint = _advice(self._seen)
            return []
        if not self._has_seen_all():
            return []
        frames = [found for found, _ in self._held]
        self._begin_survey()
        self._pairing, self.complaint = Pairing(acc, gyr, frames), ""
        return [sample for found in frames for sample in self._pairing.take(found)]

    def _has_seen_all(self) -> bool:
        if not self._seen & {ACC_HR, GYR_HR}:
            return len(self._held) >= FEW_FRAMES
        first, last = self._held[0][0], self._held[-1][0]
        timed = TIME in first and TIME in last
        long_enough = timed and seconds_between(first[TIME][0], last[TIME][0]) >= SURVEY_S
        return long_enough or len(self._held) >= SURVEY_FRAMES


def _advice(seen: set[int]) -> str:
    lacking = [
        name
        for name, codes in (("Acceleration", ACCELERATIONS), ("Rate of Turn", RATES_OF_TURN))
        if seen.isdisjoint(codes)
    ]
    if not lacking:
        return "the Xsens's delta outputs need its time; add Sample Time Fine in MT Manager"
    return f"the Xsens sends no {' and no '.join(lacking)}; add that output in MT Manager"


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
