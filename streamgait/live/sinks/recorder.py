"""Records each device's raw samples in a new .sgr file, in a thread off the sample path."""

import errno
import logging
import os
import threading
from collections import defaultdict, deque
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from streamgait._util.concurrency import in_daemon_thread
from streamgait._util.text_safety import file_stem
from streamgait.errors import LossError, StreamgaitError
from streamgait.live.device import Device
from streamgait.live.metrics import Counters
from streamgait.recordings.formats.sgr import SgrEncoder
from streamgait.samples import Block

log = logging.getLogger(__name__)

FLUSH_S = 0.25
"""How often the queued blocks are written."""
MAX_HELD_BYTES = 64 * 2**20
"""The most memory that unwritten blocks may take. Further blocks are dropped and counted."""
BLOCK_BYTES = 400
"""The memory that a queued block takes beyond its values."""


@dataclass
class _RecordingFile:
    """An .sgr file that is being recorded, with the encoder that continues it.

    `size` is the number of bytes written so far, all of which are whole records.
    """

    path: Path
    size: int = 0
    encoder: SgrEncoder = field(default_factory=SgrEncoder)


class Recorder:
    """Writes the raw samples of every device to .sgr files in one folder, for `--record`."""

    def __init__(self, folder: Path, counters: Counters) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StreamgaitError(f"cannot record in {folder}: {error.strerror}") from error
        self._folder, self._counters = folder, counters
        self._queue: deque[tuple[Device, Block | None]] = deque()
        self._files: dict[Device, _RecordingFile] = {}
        self._bytes_in = self._bytes_out = 0  # Each is changed by one thread only.
        self._blocks_in = self._blocks_out = 0
        self._closing = threading.Event()

    def put(self, device: Device, block: Block | None = None) -> None:
        """Queue a block. Without a block, end the device's file."""
        if block is not None:
            if self._bytes_in - self._bytes_out > MAX_HELD_BYTES:
                self._count_loss(1, "the disk cannot keep up")
                return
            self._bytes_in += block.values.nbytes + BLOCK_BYTES
            self._blocks_in += 1
        self._queue.append((device, block))

    def close(self) -> None:
        self._closing.set()

    async def run(self) -> None:
        try:
            await in_daemon_thread(self._serve)
        finally:
            if unwritten := self._blocks_in - self._blocks_out:
                self._count_loss(unwritten, "they were not yet written at the end")
        if lost := self._counters.dropped_blocks:
            raise LossError(
                f"{lost} blocks of samples are missing from the recording in {self._folder}; "
                "record on a disk that has room and keeps up"
            )

    def _serve(self) -> None:
        while not self._closing.wait(FLUSH_S):
            self._flush()
        self._flush()

    def _flush(self) -> None:
        waiting: dict[Device, list[Block]] = defaultdict(list)
        ended = []
        for _ in range(len(self._queue)):
            device, block = self._queue.popleft()
            if block is None:
                ended.append(device)
            else:
                waiting[device].append(block)
                self._bytes_out += block.values.nbytes + BLOCK_BYTES
        for device, blocks in waiting.items():
            try:
                self._append(device, blocks)
            except OSError as error:
                self._count_loss(len(blocks), error.strerror or str(error))
            self._blocks_out += len(blocks)
        for device in ended:
            self._files.pop(device, None)

    def _append(self, device: Device, blocks: list[Block]) -> None:
        """Add blocks to a device's file, or leave the file as it was if that fails.

        Files are not held open, because a thousand devices would run out of descriptors.
        """
        own = self._files.get(device)
        if not (own and own.path.is_file() and own.path.stat().st_size == own.size):
            # A file that was moved or emptied lacks its signature and layouts, so start a new one.
            own = self._files[device] = _RecordingFile(self._create(file_stem(device.name)))
        if all(block.channels == blocks[0].channels for block in blocks):
            blocks = [Block.join(blocks)]
        encoder = copy(own.encoder)
        content = b"".join(map(encoder.encode, blocks))
        try:
            with own.path.open("ab") as file:
                file.write(content)
        except OSError as error:
            with suppress(OSError):
                if own.size:
                    os.truncate(own.path, own.size)
                else:
                    own.path.unlink()
            if error.errno == errno.EFBIG:  # This file can grow no more, but another can.
                del self._files[device]
            raise
        own.size, own.encoder = own.size + len(content), encoder

    def _create(self, stem: str) -> Path:
        for number in count(1):
            path = self._folder / (f"{stem}.sgr" if number == 1 else f"{stem}-{number}.sgr")
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                continue
            return path
        raise AssertionError

    def _count_loss(self, blocks: int, reason: str) -> None:
        if not self._counters.dropped_blocks:
            log.warning("samples are missing from the recording in %s: %s", self._folder, reason)
        self._counters.dropped_blocks += blocks
