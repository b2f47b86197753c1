"""Writes and reads the .sgr file of `--record`, which holds exactly the blocks that the engine got.

The file starts with an eight-byte signature, whose last byte is the format version. Records follow.
Each has a head of its kind, its length and a CRC-32 (little-endian u8, u32, u32), and then a body.

- A *layout* record's body is a JSON list of channel names. Layouts are numbered from 0 in the order
  in which they appear. A layout is followed by a block that uses it, and may be repeated later
  under a new number.
- A *block* record's body is its layout's number as a u32, and then its times and its values, row by
  row, all as float64.

Reading skips damaged bytes and an unfinished last record, and resumes at the next record whose
checksum is right.
"""

import json
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.timing.clocks import rate_of
from streamgait.recordings.recording import Recording, stem_of
from streamgait.remarks import Remarks
from streamgait.samples import Block

MAGIC, FORMAT_VERSION = b"SGAITRW", 1
LAYOUT, BLOCK = 1, 2
"""The two kinds of record."""
MAX_RECORD_BYTES = 256 * 2**20
"""The limit on a block record, four times what the recorder can hold for one write."""
MAX_LAYOUT_BYTES = 2**20
"""The limit on a layout record, which leaves room for the names of 4,096 columns."""
READ_BYTES = 2**20
"""Damage is searched, and a long record is checked, in pieces of this size, to bound the memory."""
SPARE_SEARCH_BYTES = 2**28
"""After damage, bytes that only look like a record's start may cost this much reading, plus twice
the file's size. Then the search gives up. This much takes a fraction of a second."""
FALSE_MATCH_BYTES = 4096
"""The least that each such false match is charged, since it costs a seek."""
JOINED_ROWS = 2**14
"""When a file is read, small blocks are joined until they have more than this many rows."""
REPEAT_LAYOUT_BYTES = 2**16
"""Layouts are repeated after this many bytes, so that a lost one costs under a minute of data."""
MAX_DAMAGE_REMARKS = 5
"""The most damaged places that get a remark. More would crowd out the other remarks."""

_HEAD = struct.Struct("<BII")
_LIKELY_START = re.compile(
    rb"\x01...\x00....\[|\x02[%s]..[\x00-\x10].......\x00" % re.escape(bytes(range(4, 256, 8))),
    re.DOTALL,
)
"""Bytes that may start a record. A layout is short, and its body opens a JSON list. A block's
length is 4 modulo 8, and its layout's number is small."""
_LIKELY_START_BYTES = _HEAD.size + 4


@dataclass(frozen=True)
class Record:
    """One intact record of an .sgr file, a layout or a block, that begins at the byte `start`."""

    start: int
    kind: int
    body: bytes


@dataclass(frozen=True)
class Damage:
    """A stretch of an .sgr file that holds no usable record, and begins at the byte `start`.

    `cut_off` means that it is only a last record whose writing was never finished.
    """

    start: int
    cut_off: bool = False


def encode_record(kind: int, body: bytes) -> bytes:
    return _HEAD.pack(kind, len(body), zlib.crc32(body)) + body


class SgrEncoder:
    """Encodes one device's blocks as the bytes of an .sgr file.

    A shallow copy of an encoder continues independently of the original.
    """

    def __init__(self) -> None:
        self._layouts: dict[tuple[str, ...], int] = {}
        self._layout_count = self._bytes_since_layout = 0

    def encode(self, block: Block) -> bytes:
        assert block.times_s is not None
        parts = [] if self._layout_count else [MAGIC + bytes([FORMAT_VERSION])]
        if self._bytes_since_layout > REPEAT_LAYOUT_BYTES:
            self._layouts, self._bytes_since_layout = {}, 0
        if block.channels not in self._layouts:
            self._layouts = {**self._layouts, block.channels: self._layout_count}
            self._layout_count += 1
            parts.append(encode_record(LAYOUT, json.dumps(block.channels).encode()))
        numbers = np.concatenate([block.times_s, block.values.ravel()]).astype("<f8").tobytes()
        layout_number = struct.pack("<I", self._layouts[block.channels])
        parts.append(encode_record(BLOCK, layout_number + numbers))
        self._bytes_since_layout += len(parts[-1])
        return b"".join(parts)


class RecordReader:
    """Iterates over the records of an .sgr file, and finds the next intact one after any damage.

    It reads from the file's current position to where the file ended when the reader was made.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._search_budget = 2 * self._size + SPARE_SEARCH_BYTES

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
        """The kind, length and checksum of the record that would start at this byte."""
        self._file.seek(at)
        return _HEAD.unpack(self._file.read(_HEAD.size).ljust(_HEAD.size, b"\xff"))

    def _record_at(self, at: int) -> Record | None:
        """The record that starts at this byte, or None if no intact one does."""
        kind, length, checksum = self._head_at(at)
        longest = {LAYOUT: MAX_LAYOUT_BYTES, BLOCK: MAX_RECORD_BYTES}.get(kind, 0)
        if not 0 < length <= min(longest, self._size - at - _HEAD.size):
            return None
        found, body = 0, b""
        for done in range(0, length, READ_BYTES):
            body = self._file.read(min(READ_BYTES, length - done))
            found = zlib.crc32(body, found)
        if found != checksum:
            self._search_budget -= length
            return None
        if length > READ_BYTES:
            self._file.seek(at + _HEAD.size)
            body = self._file.read(length)
        return Record(at, kind, body)

    def _record_after(self, damaged: int) -> Record | None:
        """The first intact record after a damaged byte, or None if there is none."""
        for at in range(damaged + 1, self._size, READ_BYTES):
            self._file.seek(at)
            piece, offset = self._file.read(READ_BYTES + _LIKELY_START_BYTES), 0
            if piece.count(0) == len(piece):
                continue
            while match := _LIKELY_START.search(piece, offset):
                if record := self._record_at(at + match.start()):
                    return record
                offset = match.start() + 1
                self._search_budget -= FALSE_MATCH_BYTES
                if self._search_budget < 0:
                    raise DataError(
                        f"the recording is damaged at byte {damaged}, too badly to read on; "
                        "cut the file there to keep what comes before"
                    )
        return None

    def _layout_between(self, start: int, stop: int) -> Record | None:
        """Recover a layout whose head alone is damaged, since many blocks depend on it.

        Its body must fill the bytes up to `stop`, and match the checksum in all but one bit.
        """
        checksum, length = self._head_at(start)[2], stop - start - _HEAD.size
        body = self._file.read(length) if 0 < length <= MAX_LAYOUT_BYTES else b""
        if body.startswith(b'["') and (zlib.crc32(body) ^ checksum).bit_count() <= 1:
            return Record(start, LAYOUT, body)
        return None


def open_raw(path: Path) -> Recording:
    """Open an .sgr file. Its blocks have already passed the intake, so nothing is inferred."""
    remarks = Remarks()
    head = list(islice(_blocks(path, remarks), 500))
    if not head:
        raise DataError("the recording holds no samples")
    times_s = [block.times_s for block in head if block.channels == head[0].channels]
    channels = {name: name for block in head for name in block.channels}
    rate_hz = rate_of(np.concatenate([times for times in times_s if times is not None]))
    return Recording(
        path,
        stem_of(path),
        "streamgait",
        rate_hz,
        channels,
        lambda: _joined(_blocks(path, remarks)),
        remarks,
    )


def _blocks(path: Path, remarks: Remarks) -> Iterator[Block]:
    """Yield every intact block, and remark on damage. The engine reports what is lost as a gap."""
    damage: Damage | None = None
    first_s: float | None = None
    last_s, places = 0.0, 0
    for item in _decoded(_records(path)):
        if isinstance(item, Damage):
            damage = damage or item
            continue
        if not len(item):
            continue
        assert item.times_s is not None
        if damage:
            lost = (
                "its start is left out, and times count from the first sound sample"
                if first_s is None
                else f"there is a gap from {last_s - first_s:.2f} s "
                f"to {item.times_s[0] - first_s:.2f} s"
            )
            places = min(places + 1, MAX_DAMAGE_REMARKS)
            lost += "; any further damage is skipped too" * (places == MAX_DAMAGE_REMARKS)
            text = f"it is damaged at byte {damage.start}: {lost}"
            remarks.warn("text", text, key=f"damage {places}")
        first_s = item.times_s[0] if first_s is None else first_s
        last_s, damage = item.times_s[-1], None
        yield item
    if damage and damage.cut_off:
        remarks.note("text", "it ends abruptly; its last, partial block is left out")
    elif damage and first_s is not None:
        lost = f"whatever followed {last_s - first_s:.2f} s is lost"
        remarks.warn("text", f"it is damaged at byte {damage.start} and to its end: {lost}")
    elif damage:
        raise DataError(
            f"the recording is damaged at byte {damage.start}, and no sample can be read; "
            "use another copy"
        )


def _records(path: Path) -> Iterator[Record | Damage]:
    with path.open("rb") as file:
        signature = file.read(8)
        if signature[:7] != MAGIC:
            raise DataError("not a streamgait recording")
        if signature[7:] > bytes([FORMAT_VERSION]):
            raise DataError(
                f"made by a newer streamgait (format {signature[-1]}); upgrade to read it"
            )
        yield from RecordReader(file)


def _decoded(records: Iterator[Record | Damage]) -> Iterator[Block | Damage]:
    """Decode records into blocks. A block whose layout was lost counts as damage.

    Damage may hide a layout, so after it the layouts cannot be numbered by counting. Each then
    takes its number from the block that follows it.
    """
    layouts: dict[int, tuple[str, ...]] = {}
    unnumbered: tuple[str, ...] = ()
    can_count = True
    for record in records:
        if isinstance(record, Damage):
            can_count, unnumbered = False, ()
            yield record
            continue
        try:
            if record.kind == LAYOUT and can_count:
                layouts[len(layouts)] = _names(record.body)
            elif record.kind == LAYOUT:
                unnumbered = _names(record.body)
            else:
                number = int.from_bytes(record.body[:4], "little")
                if unnumbered:
                    layouts[number], unnumbered = unnumbered, ()
                channels = layouts.get(number)
                yield _block(channels, record.body) if channels else Damage(record.start)
        except (ValueError, RecursionError) as error:
            raise DataError(
                f"the recording is damaged at byte {record.start}, by a record that streamgait "
                "did not write; use another copy"
            ) from error


def _names(body: bytes) -> tuple[str, ...]:
    names = json.loads(body)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("not a list of names")
    return tuple(map(sys.intern, names))


def _block(channels: tuple[str, ...], body: bytes) -> Block:
    numbers = np.frombuffer(body, "<f8", offset=4)
    rows = len(numbers) // (1 + len(channels))
    block = Block(channels, numbers[rows:].reshape(rows, len(channels)), numbers[:rows])
    block.clock_checked = True
    return block


def _joined(blocks: Iterator[Block]) -> Iterator[Block]:
    """Join consecutive blocks of the same channels, which is faster and changes no event."""
    run: list[Block] = []
    rows = 0
    for block in chain(blocks, [None]):
        if run and (block is None or block.channels != run[0].channels or rows > JOINED_ROWS):
            yield Block.join(run)
            run, rows = [], 0
        if block is not None:
            run.append(block)
            rows += len(block)
