"""The checksummed records of an .sgr file, and how the next sound one is found after damage."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from streamgait.errors import DataError

LAYOUT, BLOCK = 1, 2
MAX_RECORD_BYTES = 256 * 2**20
"""Four times what the recorder can hold for one write."""
MAX_LAYOUT_BYTES = 2**20
"""Room for the names of 4,096 columns."""
READ_BYTES = 2**20
"""Damage is searched, and a long record checked, in pieces that keep the memory flat."""
SPARE_SEARCH_BYTES = 2**28
"""False starts may cost this much reading beyond twice the file's size: a fraction of a second."""
FALSE_START_BYTES = 4096
"""What the shortest false start counts as, since each costs a seek."""

_HEAD = struct.Struct("<BII")
# A layout is short and opens a list. A block's length is 4 modulo 8, and its layout's number small.
_LIKELY_START = re.compile(
    rb"\x01...\x00....\[|\x02[%s]..[\x00-\x10].......\x00" % re.escape(bytes(range(4, 256, 8))),
    re.DOTALL,
)
_LIKELY_START_BYTES = _HEAD.size + 4


@dataclass(frozen=True)
class Record:
    start: int
    kind: int
    body: bytes


@dataclass(frozen=True)
class Damage:
    """Bytes that hold no sound record. `cut_off` is a last record that was never finished."""

    start: int
    cut_off: bool = False


def packed(kind: int, body: bytes) -> bytes:
    return _HEAD.pack(kind, len(body), zlib.crc32(body)) + body


class RecordReader:
    """Reads from the file's position to where the file ended when it was opened."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._search_bytes = 2 * self._size + SPARE_SEARCH_BYTES

    def __iter__(self) -> Iterator[Record | Damage]:
        at = self._file.tell()
        while at < self._size:
            if not (record := self._record_at(at)):
                record = self._record_after(at)
                if not record:
                    kind, length, _ = self._head_at(at)
                    overruns = at + _HEAD.size + length > self._size
                    yield Damage(at, cut_off=overruns and kind in (LAYOUT, BLOCK))
                    return
                yield self._layout_between(at, record.start) or Damage(at)
            yield record
            at = record.start + _HEAD.size + len(record.body)

    def _head_at(self, at: int) -> tuple[int, int, int]:
        self._file.seek(at)
        return _HEAD.unpack(self._file.read(_HEAD.size).ljust(_HEAD.size, b"\xff"))

    def _record_at(self, at: int) -> Record | None:
        kind, length, checksum = self._head_at(at)
        longest = {LAYOUT: MAX_LAYOUT_BYTES, BLOCK: MAX_RECORD_BYTES}.get(kind, 0)
        if not 0 < length <= min(longest, self._size - at - _HEAD.size):
            return None
        found, body = 0, b""
        for done in range(0, length, READ_BYTES):
            body = self._file.read(min(READ_BYTES, length - done))
            found = zlib.crc32(body, found)
        if found != checksum:
            self._search_bytes -= length
            return None
        if length > READ_BYTES:
            self._file.seek(at + _HEAD.size)
            body = self._file.read(length)
        return Record(at, kind, body)

    def _record_after(self, damaged: int) -> Record | None:
        for at in range(damaged + 1, self._size, READ_BYTES):
            self._file.seek(at)
            piece, offset = self._file.read(READ_BYTES + _LIKELY_START_BYTES), 0
            if piece.count(0) == len(piece):
                continue
            while match := _LIKELY_START.search(piece, offset):
                if record := self._record_at(at + match.start()):
                    return record
                offset = match.start() + 1
                self._search_bytes -= FALSE_START_BYTES
                if self._search_bytes < 0:
                    raise DataError(
                        f"the recording is damaged at byte {damaged}, too badly to read on; "
                        "cut the file there to keep what comes before"
                    )
        return None

    def _layout_between(self, start: int, stop: int) -> Record | None:
        """A layout of which only the head is damaged is worth saving: many blocks need it."""
        checksum, length = self._head_at(start)[2], stop - start - _HEAD.size
        body = self._file.read(length) if 0 < length <= MAX_LAYOUT_BYTES else b""
        if body.startswith(b'["') and (zlib.crc32(body) ^ checksum).bit_count() <= 1:
            return Record(start, LAYOUT, body)
        return None
