"""streamgait's own compact frame, as docs/wire-formats.md lays it out."""

import binascii
import struct
from functools import lru_cache

import numpy as np
from cobs import cobs

from streamgait.channels import ANGLES, MARKERS
from streamgait.wire.base import MAX_COLUMNS, DelimitedDecoder, Packet, axes

VERSION = 1
INT16, FLOAT32 = 0, 1
MISSING_INT16 = -32768
_HEAD = struct.Struct("<BBHIfB")  # version, type, counter, time, period, channel count
_SIDES = {0: "", 1: "left_", 2: "right_"}
_QUANTITIES = (
    "force",
    "force [N]",
    *axes("acc", "m/s2"),
    *axes("gyr", "deg/s"),
    *(name for marker in MARKERS for name in axes(marker, "mm")),
    *(f"{angle} [deg]" for angle in ANGLES),
    *(f"force_{number}" for number in range(1, 33)),
)
"""The column name for each quantity code, which is the low six bits of a channel's code."""


class BinaryDecoder(DelimitedDecoder):
    """Decodes streamgait's own binary frames, which are COBS-encoded and end in a CRC."""

    delimiter = b"\0"

    def __init__(self) -> None:
        super().__init__()
        self._counter: int | None = None

    def decode(self, frames: list[bytes]) -> list[Packet]:
        packets = []
        for frame in frames:
            try:
                body = cobs.decode(frame)
                if binascii.crc_hqx(body[:-2], 0xFFFF) != int.from_bytes(body[-2:], "little"):
                    raise cobs.DecodeError
                packets.append(self._read(body[:-2]))
                self.has_begun = True
            except cobs.DecodeError:
                self.skip(len(frame) + 1)
            except (ValueError, KeyError, struct.error) as error:
                self.skip(len(frame) + 1, f"a frame with a good CRC is malformed ({error})")
        return packets

    def _read(self, body: bytes) -> Packet:
        version, sample_type, counter, time_us, period_us, width = _HEAD.unpack_from(body)
        if version != VERSION or sample_type not in (INT16, FLOAT32):
            raise ValueError(f"version {version} or sample type {sample_type} is unknown")
        if not 0 < width <= MAX_COLUMNS or not 0 <= period_us <= 1e6:
            raise ValueError(f"{width} channels every {period_us} us")
        start = _HEAD.size + width
        names = _names(body[_HEAD.size : start])
        if sample_type == INT16:
            counts = np.frombuffer(body, "<i2", offset=start + 4 * width).reshape(-1, width)
            scales = np.frombuffer(body, "<f4", width, start).astype(float)
            samples = np.where(counts == MISSING_INT16, np.nan, counts * scales)
        else:
            samples = np.frombuffer(body, "<f4", offset=start).reshape(-1, width)
        values = np.empty((len(samples), 1 + width))
        values[:, 0] = np.arange(len(samples)) * period_us + time_us
        values[:, 1:] = samples
        if self._counter is not None and (missed := (counter - self._counter - 1) % 2**16) < 1000:
            self.lost_frames += missed
        self._counter = counter
        return Packet(names, values)


@lru_cache(maxsize=256)
def _names(codes: bytes) -> tuple[str, ...]:
    return ("time [us]", *(_SIDES[code >> 6] + _QUANTITIES[code & 63] for code in codes))
