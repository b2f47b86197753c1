"""WitMotion IMUs: the 11-byte serial frames, and the 20-byte frames of the BLE 5 models."""

import math
import struct
from datetime import UTC, datetime

from streamgait.wire.base import Row, SyncedDecoder, axes

NAMES = (*axes("acc", "g"), *axes("gyr", "deg/s"))


class _Witmotion(SyncedDecoder):
    """A base for the two WitMotion decoders, which holds the scales of their raw counts.

    The ranges can be set on the device, and the frames do not state them.
    """

    mark = b"\x55"
    proof_samples = 3

    def __init__(self, range_g: float = 16, range_deg_s: float = 2000) -> None:
        super().__init__()
        self._acc_scale, self._gyr_scale = range_g / 32768, range_deg_s / 32768


def _triple(frame: bytes, start: int, scale: float) -> list[float]:
    return [raw * scale for raw in struct.unpack_from("<3h", frame, start)]


class WitmotionDecoder(_Witmotion):
    """Decodes WitMotion's 11-byte serial frames.

    A sample is an optional time frame, an acceleration frame and an angular rate frame.
    """

    _acc: list[float] | None = None
    _time_s: float | None = None

    def frame_size(self, data: bytes, start: int) -> int | None:
        frame = data[start : start + 11]
        if len(frame) < 11:
            return 0
        return 11 if frame[1] >> 4 == 5 and sum(frame[:10]) % 256 == frame[10] else None

    def decode(self, frame: bytes) -> list[Row]:
        if frame[1] == 0x50:
            self._time_s, self._acc = _time_s(frame), None
        elif frame[1] == 0x51:
            unpaired_acc, self._acc = self._acc, _triple(frame, 2, self._acc_scale)
            # Without a clock, a sample that lost its angular rate must still be counted.
            if unpaired_acc and self._time_s is None:
                return [(NAMES, [math.nan] * 6)]
        elif frame[1] == 0x52:
            values = (self._acc or [math.nan] * 3) + _triple(frame, 2, self._gyr_scale)
            time_s, self._acc = self._time_s, None
            if time_s is None:
                return [(NAMES, values)]
            self._time_s = math.nan
            return [(("time [s]", *NAMES), [time_s, *values])]
        return []


def _time_s(frame: bytes) -> float:
    year, month, day, hour, minute, second, milli = struct.unpack_from("<6BH", frame, 2)
    # A clock that was never set counts from month 0 and day 0.
    first_of_month = datetime(2000 + year, min(max(month, 1), 12), 1, tzinfo=UTC).timestamp()
    return float(first_of_month + ((day * 24 + hour) * 60 + minute) * 60 + second + milli / 1000)


class WitmotionBleDecoder(_Witmotion):
    """Decodes the 20-byte frames of WitMotion's BLE 5 models.

    They have no checksum. So at the start and after skipped bytes, a frame is accepted only if
    another follows it.
    """

    proof_samples = 5
    _STARTS = (b"\x55\x61", b"\x55\x71")
    _skipped_at_last_frame: int | None = None

    def frame_size(self, data: bytes, start: int) -> int | None:
        in_sync = self._skipped_at_last_frame == self.skipped_bytes
        if len(data) - start < (20 if in_sync else 22):
            return 0
        followed = in_sync or data.startswith(self._STARTS, start + 20)
        return 20 if followed and data.startswith(self._STARTS, start) else None

    def decode(self, frame: bytes) -> list[Row]:
        self._skipped_at_last_frame = self.skipped_bytes
        if frame[1] != 0x61:
            return []
        return [(NAMES, _triple(frame, 2, self._acc_scale) + _triple(frame, 8, self._gyr_scale))]
