"""Xsens MTData2 messages.

An Xsens's inertial outputs, in whichever form and message they come, made into samples.
"""

import math
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from statistics import median_low

from streamgait.wire.base import Row, SyncedDecoder, axes

COUNTER, TIME = 0x1020, 0x1060
DELTA_V, ACC, FREE_ACC, ACC_HR = 0x4010, 0x4020, 0x4030, 0x4040
GYR, DELTA_Q, GYR_HR = 0x8020, 0x8030, 0x8040
ACCELERATIONS, RATES_OF_TURN = (ACC, DELTA_V, ACC_HR, FREE_ACC), (GYR, DELTA_Q, GYR_HR)
"""The best first: high-rate outputs are less filtered, and free acceleration lacks gravity."""
SIZES = {COUNTER: 1, TIME: 1, **dict.fromkeys((*ACCELERATIONS, GYR, GYR_HR), 3), DELTA_Q: 4}

TICK_S = 1e-4
NEAR_S = 0.05
"""Acceleration is not interpolated over more: that is a hole, even at 50 Hz."""
KEPT_READINGS = 128
"""Of one quantity while the other is awaited: over `NEAR_S` at the highest rate, 2,000 Hz."""
PERIOD_STEPS = 9
"""A delta's period is the median of this many steps, which a few lost messages do not move."""

Items = dict[int, tuple[float, ...]]
Vector = Sequence[float]

_NAMES = (*axes("acc", "m/s2"), *axes("gyr", "rad/s"))
_TIMED, _COUNTED = ("time [100us]", *_NAMES), ("counter", *_NAMES)


def row(found: Items, values: Vector) -> Row:
    """A sample, with the time or else the counter of its message."""
    if TIME in found:
        return _TIMED, [*found[TIME], *values]
    if COUNTER in found:
        return _COUNTED, [*found[COUNTER], *values]
    return _NAMES, values


def seconds_between(first_tick: float, second_tick: float) -> float:
    """Signed, and across the clock's overflow."""
    return ((second_tick - first_tick + 2**31) % 2**32 - 2**31) * TICK_S


class _Output:
    """Reads one output as m/s2 or rad/s. `first` messages tell a delta's period in advance."""

    def __init__(self, code: int, first: Iterable[Items]) -> None:
        self.code, self.period_s = code, math.nan
        self._steps_s: deque[float] = deque(maxlen=PERIOD_STEPS)
        self._tick = math.nan
        for found in first:
            self.read(found)

    def read(self, found: Items) -> Vector | None:
        item = found.get(self.code)
        if not item or self.code not in (DELTA_V, DELTA_Q):
            return item
        tick = found.get(TIME, (math.nan,))[0]
        if (step_s := seconds_between(self._tick, tick)) > 0:
            self._steps_s.append(step_s)
            self.period_s = median_low(self._steps_s)
        self._tick = tick
        if math.isnan(self.period_s):
            return None
        delta = item if self.code == DELTA_V else _rotation_vector(item)
        return [value / self.period_s for value in delta]


class Pairing:
    """Each rate of turn makes a sample, once the acceleration at its time is known."""

    def __init__(self, acc_code: int, gyr_code: int, first: Sequence[Items]) -> None:
        self._acc, self._gyr = _Output(acc_code, first), _Output(gyr_code, first)
        self._together = all((acc_code in found) == (gyr_code in found) for found in first)
        self._accs: deque[tuple[float, Vector]] = deque(maxlen=KEPT_READINGS)
        self._waiting: deque[tuple[float, Vector]] = deque(maxlen=KEPT_READINGS)
        self._latest: Vector | None = None

    def take(self, found: Items) -> list[Row]:
        acc, gyr = self._acc.read(found), self._gyr.read(found)
        if TIME not in found:
            self._latest = acc or self._latest
            if not (gyr and self._latest):
                return []
            # The counter counts messages, which are samples only if each holds both quantities.
            return [row(found if self._together else {}, [*self._latest, *gyr])]
        if acc:
            self._accs.append((found[TIME][0], acc))
        if gyr:
            self._waiting.append((found[TIME][0], gyr))
        rows: list[Row] = []
        while self._waiting and self._accs:
            tick, gyr = self._waiting[0]
            if 0 < seconds_between(self._accs[-1][0], tick) <= NEAR_S:
                break
            self._waiting.popleft()
            if acc := self._acc_at(tick):
                if self._acc.code == DELTA_V:  # It is in the axes of its period's start.
                    acc = _rotated(acc, [-rate * self._acc.period_s for rate in gyr])
                rows.append((_TIMED, [tick, *acc, *gyr]))
        return rows

    def _acc_at(self, tick: float) -> Vector | None:
        after: Vector | None = None
        ahead_s = math.inf
        for own_tick, acc in reversed(self._accs):
            behind_s = seconds_between(own_tick, tick)
            if behind_s == 0:
                return acc
            if behind_s > 0:
                if not after or behind_s + ahead_s > NEAR_S:
                    return None
                share = behind_s / (behind_s + ahead_s)
                return [old + share * (new - old) for old, new in zip(acc, after, strict=True)]
            after, ahead_s = acc, -behind_s
        return None


def _rotation_vector(quaternion: Vector) -> Vector:
    real, *axis = quaternion
    if not (sine := math.hypot(*axis)):
        return axis
    angle = math.copysign(2 * math.atan2(sine, abs(real)), real)
    return [value / sine * angle for value in axis]


def _rotated(vector: Vector, rotation: Vector) -> Vector:
    """Rodrigues' formula."""
    if not 0 < (angle := math.hypot(*rotation)) < math.inf:
        return vector
    axis = [value / angle for value in rotation]
    once = _cross(axis, vector)
    sine, versine = math.sin(angle), 1 - math.cos(angle)
    terms = zip(vector, once, _cross(axis, once), strict=True)
    return [value + sine * first + versine * second for value, first, second in terms]


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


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
