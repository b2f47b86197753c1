"""Xsens MTData2 messages, whose inertial outputs are made into samples.

Acceleration and Rate of Turn in one message are a sample as they are. A device may instead send
delta or high-rate outputs, in separate messages and at different rates. The decoder then first
discovers which outputs come, and pairs the best of them by their times.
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
"""The usable outputs, best first. High-rate ones are less filtered, and free acceleration lacks
gravity."""
SIZES = {COUNTER: 1, TIME: 1, **dict.fromkeys((*ACCELERATIONS, GYR, GYR_HR), 3), DELTA_Q: 4}
"""How many numbers each item must have."""

TICK_S = 1e-4
MAX_GAP_S = 0.05
"""Acceleration is not interpolated over a longer time, which is a gap in the data even at 50 Hz."""
MAX_READINGS = 128
"""The most readings of one quantity that wait for the other. They cover `MAX_GAP_S` at the highest
rate, 2,000 Hz."""
PERIOD_STEPS = 9
"""A delta output's period is the median of this many time steps, so that a few lost messages do not
change it."""
MAX_PAYLOAD = 2048
DISCOVERY_S, DISCOVERY_FRAMES = 0.1, 128
"""How long to look for outputs when high-rate messages come: until either limit is reached.

A 50 Hz output appears within both, even among the most high-rate messages, 3,600 a second.
"""
MIN_DISCOVERY_FRAMES = 4
"""Without high-rate messages, this many frames show every output and the period."""
_INTEGERS = {COUNTER: ">H", TIME: ">I"}

Items = dict[int, tuple[float, ...]]
"""One message's items, by their id."""
Vector = Sequence[float]

_NAMES = (*axes("acc", "m/s2"), *axes("gyr", "rad/s"))
_TIMED, _COUNTED = ("time [100us]", *_NAMES), ("counter", *_NAMES)


def row(message: Items, values: Vector) -> Row:
    """A sample, with the time or else the counter of its message."""
    if TIME in message:
        return _TIMED, [*message[TIME], *values]
    if COUNTER in message:
        return _COUNTED, [*message[COUNTER], *values]
    return _NAMES, values


def seconds_between(first_tick: float, second_tick: float) -> float:
    """The signed time from one tick to another, even if the 32-bit clock has wrapped."""
    return ((second_tick - first_tick + 2**31) % 2**32 - 2**31) * TICK_S


class _OutputReader:
    """Reads one Xsens output from each message, as m/s2 or rad/s.

    A delta output is divided by its period, which is measured in advance on the `first` messages.
    """

    def __init__(self, code: int, first: Iterable[Items]) -> None:
        self.code, self.period_s = code, math.nan
        self._steps_s: deque[float] = deque(maxlen=PERIOD_STEPS)
        self._tick = math.nan
        for message in first:
            self.read(message)

    def read(self, message: Items) -> Vector | None:
        item = message.get(self.code)
        if not item or self.code not in (DELTA_V, DELTA_Q):
            return item
        tick = message.get(TIME, (math.nan,))[0]
        if (step_s := seconds_between(self._tick, tick)) > 0:
            self._steps_s.append(step_s)
            self.period_s = median_low(self._steps_s)
        self._tick = tick
        if math.isnan(self.period_s):
            return None
        delta = item if self.code == DELTA_V else _rotation_vector(item)
        return [value / self.period_s for value in delta]


class OutputPairer:
    """Pairs an Xsens's acceleration and rate of turn outputs into samples.

    Each rate of turn makes a sample, once the acceleration at its time is known.
    """

    def __init__(self, acc_code: int, gyr_code: int, first: Sequence[Items]) -> None:
        self._acc, self._gyr = _OutputReader(acc_code, first), _OutputReader(gyr_code, first)
        self._together = all((acc_code in message) == (gyr_code in message) for message in first)
        self._accs: deque[tuple[float, Vector]] = deque(maxlen=MAX_READINGS)
        self._waiting: deque[tuple[float, Vector]] = deque(maxlen=MAX_READINGS)
        self._latest: Vector | None = None

    def add(self, message: Items) -> list[Row]:
        """Add one message, and return the samples that it completes."""
        acc, gyr = self._acc.read(message), self._gyr.read(message)
        if TIME not in message:
            self._latest = acc or self._latest
            if not (gyr and self._latest):
                return []
            # The counter counts messages, which are samples only if each holds both quantities.
            return [row(message if self._together else {}, [*self._latest, *gyr])]
        if acc:
            self._accs.append((message[TIME][0], acc))
        if gyr:
            self._waiting.append((message[TIME][0], gyr))
        rows: list[Row] = []
        while self._waiting and self._accs:
            tick, gyr = self._waiting[0]
            if 0 < seconds_between(self._accs[-1][0], tick) <= MAX_GAP_S:
                break
            self._waiting.popleft()
            if acc := self._acc_at(tick):
                # Delta v is given in the sensor's axes at the start of its period.
                if self._acc.code == DELTA_V:
                    acc = _rotated(acc, [-rate * self._acc.period_s for rate in gyr])
                rows.append((_TIMED, [tick, *acc, *gyr]))
        return rows

    def _acc_at(self, tick: float) -> Vector | None:
        """The acceleration interpolated to this tick, or None if the tick lies in a gap."""
        after: Vector | None = None
        ahead_s = math.inf
        for own_tick, acc in reversed(self._accs):
            behind_s = seconds_between(own_tick, tick)
            if behind_s == 0:
                return acc
            if behind_s > 0:
                if not after or behind_s + ahead_s > MAX_GAP_S:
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
    """The vector turned by a rotation vector, with Rodrigues' formula."""
    if not 0 < (angle := math.hypot(*rotation)) < math.inf:
        return vector
    axis = [value / angle for value in rotation]
    once = _cross(axis, vector)
    sine, versine = math.sin(angle), 1 - math.cos(angle)
    terms = zip(vector, once, _cross(axis, once), strict=True)
    return [value + sine * first + versine * second for value, first, second in terms]


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


class XsensDecoder(SyncedDecoder):
    """Decodes an Xsens's MTData2 messages into samples of acceleration and rate of turn."""

    mark = b"\xfa"

    def __init__(self) -> None:
        super().__init__()
        self._sends_whole_samples = False  # If so, its other messages are ignored.
        self._pairer: OutputPairer | None = None
        self._held: deque[tuple[Items, int]] = deque()
        self._seen: set[int] = set()
        self._frames_without_sample = 0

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
            message = dict(items(frame))
        except struct.error:
            self.skip(len(frame), "an MTData2 item has the wrong size")
            return []
        if len(message.get(ACC, ())) == len(message.get(GYR, ())) == 3:
            if self._held:
                self._restart_discovery()
            self._sends_whole_samples, self._pairer, self._frames_without_sample = True, None, 0
            return [row(message, [*message[ACC], *message[GYR]])]
        message = {code: item for code, item in message.items() if len(item) == SIZES.get(code)}
        if not (self._sends_whole_samples or self._pairer):
            return self._discover(message, len(frame))
        rows = self._pairer.add(message) if self._pairer else []
        self._frames_without_sample = 0 if rows else self._frames_without_sample + 1
        if self._frames_without_sample > DISCOVERY_FRAMES:  # The device was reconfigured.
            self._restart_discovery()
        return rows

    def _restart_discovery(self) -> None:
        self._sends_whole_samples, self._pairer, self._frames_without_sample = False, None, 0
        self._held.clear()
        self._seen.clear()

    def _discover(self, message: Items, size: int) -> list[Row]:
        """Hold frames until every output has appeared, and then choose the two to pair.

        Choosing sooner could change the sampling rate in the middle of the stream.
        """
        self._held.append((message, size))
        self._seen.update(message)
        if len(self._held) > DISCOVERY_FRAMES:
            self.skip(self._held.popleft()[1])
        usable = self._seen if TIME in self._seen else self._seen - {DELTA_V, DELTA_Q}
        acc = next((code for code in ACCELERATIONS if code in usable), None)
        gyr = next((code for code in RATES_OF_TURN if code in usable), None)
        if not (acc and gyr):
            self.complaint = _advice(self._seen)
            return []
        if not self._has_seen_all():
            return []
        frames = [message for message, _ in self._held]
        self._restart_discovery()
        self._pairer, self.complaint = OutputPairer(acc, gyr, frames), ""
        return [sample for message in frames for sample in self._pairer.add(message)]

    def _has_seen_all(self) -> bool:
        if not self._seen & {ACC_HR, GYR_HR}:
            return len(self._held) >= MIN_DISCOVERY_FRAMES
        first, last = self._held[0][0], self._held[-1][0]
        timed = TIME in first and TIME in last
        long_enough = timed and seconds_between(first[TIME][0], last[TIME][0]) >= DISCOVERY_S
        return long_enough or len(self._held) >= DISCOVERY_FRAMES


def _advice(seen: set[int]) -> str:
    """What to switch on in MT Manager, when the outputs seen make no samples."""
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
    """An item's numbers, which are float32, fixed point 12.20 or 16.32, or float64."""
    layout, scale = ((">f", 1), (">i", 2**-20), (">Ih", 2**-32), (">d", 1))[precision]
    return tuple(first * scale + sum(whole) for first, *whole in struct.iter_unpack(layout, data))
