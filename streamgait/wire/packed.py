"""Samples laid out as a C struct, with no sync byte or checksum: a user's, or a Movella DOT's."""

import struct

import numpy as np

from streamgait.errors import UsageError
from streamgait.wire.base import MAX_COLUMNS, MAX_LINE_BYTES, BufferedDecoder, Packet, axes


class PackedDecoder(BufferedDecoder):
    """Decodes samples that are packed as a C struct.

    `layout` is a format of Python's `struct`. Without `names`, the columns are numbered. Nothing
    shows where a sample starts, so each message or notification must hold whole ones.
    """

    def __init__(self, layout: str, names: tuple[str, ...] = ()) -> None:
        super().__init__()
        try:
            self._struct = struct.Struct(layout if layout[:1] in "<>=!" else f"<{layout}")
            row = self._struct.unpack(bytes(min(self._struct.size, MAX_LINE_BYTES)))
        except struct.error:
            row = ()
        if not 0 < len(row) <= MAX_COLUMNS or any(isinstance(value, bytes) for value in row):
            raise UsageError(
                f"--wire packed:{layout}: write the numbers of one sample as for Python's struct, "
                "as in packed:I6f for a uint32 and six floats"
            )
        self._names = names or tuple(str(number + 1) for number in range(len(row)))

    def feed(self, data: bytes) -> list[Packet]:
        data = self._rest + data
        whole = len(data) - len(data) % self._struct.size
        rows, self._rest = list(self._struct.iter_unpack(data[:whole])), data[whole:]
        self.has_begun |= bool(rows)
        return [Packet(self._names, np.array(rows, float))] if rows else []

    def message(self, data: bytes) -> list[Packet]:
        return self.feed(self.notified(data))

    def notified(self, data: bytes) -> bytes:
        if len(data) % (size := self._struct.size):
            self.skip(len(data), f"it sends {len(data)} bytes at once, and a sample has {size}")
            return b""
        return data


class DotDecoder(PackedDecoder):
    """Decodes a Movella DOT's "rate quantities" payload, which it pads with zeros to 40 bytes."""

    def __init__(self) -> None:
        super().__init__("<I6f", ("time [us]", *axes("acc", "m/s2"), *axes("gyr", "deg/s")))

    def notified(self, data: bytes) -> bytes:
        return super().notified(data[:28] if len(data) == 40 else data)
