"""x-io's x-IMU3: its inertial message, as text or binary. The gyroscope comes first.

A multiplexed message is `^`, a channel byte, and a message of the device on that channel.
"""

import struct

import numpy as np

from streamgait.wire.base import DelimitedDecoder, Packet, axes

NAMES = ("time [us]", *axes("gyr", "deg/s"), *axes("acc", "g"))
MIN_OTHER_MESSAGES = 4
"""This many well-formed messages of other types in a row rule out a wrong baud rate."""
_BINARY = struct.Struct("<xQ6f")
_NUMERIC_SIZES = range(13, 46, 4)  # a letter, a time, and one to nine floats
_MUX = ord("^")


class Ximu3Decoder(DelimitedDecoder):
    """Decodes an x-IMU3's inertial messages, and makes a device of each multiplexed channel."""

    proof_samples = 2  # Few, so that it is chosen before its other messages pass for text.

    def __init__(self) -> None:
        super().__init__()
        self._other_messages = 0
        self._first_rows: dict[int, list[list[float]]] = {}

    def decode(self, frames: list[bytes]) -> list[Packet]:
        rows: dict[int | None, list[list[float]]] = {}
        for frame in frames:
            channel = frame[1] if frame[0] == _MUX and len(frame) > 2 else None
            try:
                if values := self._read(frame if channel is None else frame[2:]):
                    rows.setdefault(channel, []).append(values)
                    self.has_begun = True
            except (ValueError, struct.error):
                self._other_messages = 0
                self.skip(len(frame) + 1)
        if rows:
            self.complaint = ""
        packets = []
        for channel, own in rows.items():
            if channel is None:
                packets.append(Packet(NAMES, np.array(own, float)))
            elif channel in self._first_rows or len(own) > 1:
                own, self._first_rows[channel] = self._first_rows.get(channel, []) + own, []
                packets.append(Packet(NAMES, np.array(own, float), suffix=f"{channel:02X}"))
            else:  # Wait for a second sample, so that a garbled channel byte makes no device.
                self._first_rows[channel] = own
        return packets

    def _read(self, message: bytes) -> list[float] | None:
        """An inertial message's values, or None for another message. Raises on what is neither."""
        if message[0] == 0xC9:
            return list(_BINARY.unpack(_unescaped(message)))
        if message.startswith(b"I,") and message.count(b",") == len(NAMES):
            return [float(field) for field in message.split(b",")[1:]]
        if message.startswith(b"I") or not _is_other_message(message):
            raise ValueError(message)
        if not self.has_begun and message[0] > 0x80:
            self._other_messages += len(_unescaped(message)) in _NUMERIC_SIZES
            if self._other_messages >= MIN_OTHER_MESSAGES:
                self.complaint = "the x-IMU3 sends no inertial messages; switch them on in its GUI"
        return None


def _unescaped(message: bytes) -> bytes:
    return message.replace(b"\xdb\xdc", b"\n").replace(b"\xdb\xdd", b"\xdb")


def _is_other_message(frame: bytes) -> bool:
    return (
        frame[:1] == b"{"
        or 0xC1 <= frame[0] <= 0xDA
        or (frame[:1].isupper() and frame[1:2] == b",")
    )
