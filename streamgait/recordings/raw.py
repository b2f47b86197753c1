"""The .sgr file that `--record` writes: the very blocks that reached the engine.

After an eight-byte signature, whose last byte is the format version, come records: a kind, a
length and a CRC-32 (little-endian u8, u32, u32), then the body. A layout's body is a JSON list of
channel names, and layouts are numbered from 0 as they appear. A block's body is its layout's
number as u32, its times, and its values row by row, all float64. A cut-off last record is ignored.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.clocks import rate_of
from streamgait.recordings.recording import Recording, stem_of
from streamgait.remarks import Remarks
from streamgait.samples import Block

MAGIC, FORMAT_VERSION = b"SGAITRW", 1
LAYOUT, BLOCK = 1, 2
MAX_RECORD_BYTES = 256 * 2**20
JOINED_ROWS = 2**14
_HEAD = struct.Struct("<BII")


class RawEncoder:
    """Turns one device's blocks into the file's bytes."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[str, ...], int] = {}

    def encode(self, block: Block) -> bytes:
        assert block.times_s is not None
        parts = [] if self._layouts else [MAGIC + bytes([FORMAT_VERSION])]
        if block.channels not in self._layouts:
            self._layouts[block.channels] = len(self._layouts)
            parts.append(_record(LAYOUT, json.dumps(block.channels).encode()))
        numbers = np.concatenate([block.times_s, block.values.ravel()]).astype("<f8").tobytes()
        parts.append(_record(BLOCK, struct.pack("<I", self._layouts[block.channels]) + numbers))
        return b"".join(parts)


def _record(kind: int, body: bytes) -> bytes:
    return _HEAD.pack(kind, len(body), zlib.crc32(body)) + body


def open_raw(path: Path) -> Recording:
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
    layouts: list[list[str]] = []
    with path.open("rb") as file:
        signature = file.read(8)
        if signature[:7] != MAGIC:
            raise DataError("not a streamgait recording")
        if signature[-1] > FORMAT_VERSION:
            raise DataError(
                f"made by a newer streamgait (format {signature[-1]}); upgrade to read it"
            )
        while head := file.read(_HEAD.size):
            start = file.tell() - len(head)
            kind, size, checksum = _HEAD.unpack(head.ljust(_HEAD.size, b"\xff"))
            body = file.read(min(size, MAX_RECORD_BYTES))
            if len(body) < size and len(body) < 2**20:
                remarks.note("text", "it ends abruptly; its last, partial block is left out")
                return
            try:
                if zlib.crc32(body) != checksum or kind not in (LAYOUT, BLOCK):
                    raise ValueError("a checksum fails")
                if kind == LAYOUT:
                    layouts.append([str(name) for name in json.loads(body)])
                    continue
                channels = layouts[int.from_bytes(body[:4], "little")]
                numbers = np.frombuffer(body, "<f8", offset=4)
                rows = len(numbers) // (1 + len(channels))
                yield Block(channels, numbers[rows:].reshape(rows, len(channels)), numbers[:rows])
            except (ValueError, IndexError, TypeError) as error:
                raise DataError(f"the recording is damaged at byte {start} ({error})") from error


def _joined(blocks: Iterator[Block]) -> Iterator[Block]:
    """Neighbouring blocks of one layout as one, which is faster and changes no event."""
    run: list[Block] = []
    rows = 0
    for block in chain(blocks, [None]):
        if run and (block is None or block.channels != run[0].channels or rows > JOINED_ROWS):
            yield Block.join(run)
            run, rows = [], 0
        if block is not None:
            run.append(block)
            rows += len(block)
