"""Standard output and files, written by a thread so that a stalled reader blocks only that."""

import contextlib
import os
import select
import stat
import sys
import threading
import time
from pathlib import Path

from streamgait.errors import StreamgaitError
from streamgait.live.sinks.base import Sink
from streamgait.live.threads import in_daemon_thread
from streamgait.writers import file_format, json_lines

BATCH = 256
REST_S = 0.002
"""Under load the thread wakes no more often than this, and writes more each time."""


class FileSink(Sink):
    """An existing file is added to, never replaced."""

    def __init__(self, target: str) -> None:
        super().__init__("standard output" if target == "-" else target)
        self._target = target
        self._header, self._format = (b"", json_lines) if target == "-" else file_format(target)
        self._ready, self._writing, self._unwritten = threading.Event(), threading.Lock(), b""
        self._to_pipe = (
            target == "-"
            and os.name == "posix"
            and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
        )
        if target != "-" and Path(target).is_file():
            with Path(target).open("rb") as file:
                start = file.read(max(len(self._header), 1))
            if start and not start.startswith(self._header or b"{"):
                raise StreamgaitError(f"{target} exists and holds something other than events")

    @property
    def held(self) -> int:
        return len(self.queue) + self._unwritten.count(b"\n")

    def stir(self) -> None:
        if self._to_pipe and self._writing.acquire(blocking=False):
            try:
                self._write_if_room()
            finally:
                self._writing.release()
        if self.queue or self._unwritten or self.closed.is_set():
            self._ready.set()

    def _write_if_room(self) -> None:
        """A pipe with room takes a short write at once, which spares waking the thread."""
        self._unwritten = self._unwritten or self._format(self.take(BATCH))
        descriptor = sys.stdout.fileno()
        if len(self._unwritten) <= select.PIPE_BUF and select.select([], [descriptor], [], 0)[1]:
            with contextlib.suppress(OSError):  # The thread will meet it too, and report it.
                self._unwritten = self._unwritten[os.write(descriptor, self._unwritten) :]

    async def run(self) -> None:
        try:
            await in_daemon_thread(self._serve)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise StreamgaitError(f"{self.name}: {error.strerror}") from error

    def _serve(self) -> None:
        if self._target == "-":
            return self._write_to(sys.stdout.fileno())
        with Path(self._target).open("ab", buffering=0) as file:
            if not os.fstat(file.fileno()).st_size:
                file.write(self._header)
            return self._write_to(file.fileno())

    def _write_to(self, descriptor: int) -> None:
        # Not through Python's buffered files: a thread stuck holding their lock would hang exit.
        while self.held or not self.closed.is_set():
            self._ready.wait()
            self._ready.clear()
            with self._writing:
                while self.held:
                    self._unwritten = self._unwritten or self._format(self.take(BATCH))
                    self._unwritten = self._unwritten[os.write(descriptor, self._unwritten) :]
            time.sleep(REST_S)
