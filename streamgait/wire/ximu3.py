"""x-io's x-IMU3: its inertial message, as text or binary. The gyroscope comes first."""

import struct

from streamgait.wire.base import DelimitedDecoder, Packet, Row, axes, packets_of

NAMES = ("time [us]", *axes("gyr", "deg/s"), *axes("acc", "g"))
_BINARY = struct.Struct("<xQ6f")


class Ximu3Decoder(DelimitedDecoder):
    proof_samples = 2  # Sooner than its other messages could pass for plain text.

    def decode(self, frames: list[bytes]) -> list[Packet]:
        rows: list[Row] = []
        for frame in frames:
            try:
                if frame[0] == 0xC9:
                    plain = frame.replace(b"\xdb\xdc", b"\n").replace(b"\xdb\xdd", b"\xdb")
                    rows.append((NAMES, _BINARY.unpack(plain)))
                elif frame.startswith(b"I,") and frame.count(b",") == len(NAMES):
                    rows.append((NAMES, [float(field) for field in frame.split(b",")[1:]]))
                elif frame.startswith(b"I") or not _is_other_message(frame):
                    self.skip(len(frame) + 1)
            except (ValueError, struct.error):
                self.skip(len(frame) + 1)
        return packets_of(rows)


def _is_other_message(frame: bytes) -> bool:
    return (
        frame[:1] == b"{"
        or 0xC1 <= frame[0] <= 0xDA
        or (frame[:1].isupper() and frame[1:2] == b",")
    )
