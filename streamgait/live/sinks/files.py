"""Standard output and files, written by a thread so that a stalled reader blocks only that."""

import os
import sys
import threading
from pathlib import Path

from streamgait.errors import StreamgaitError
from streamgait.live.sinks.base import Sink
from streamgait.live.threads import in_daemon_thread
from streamgait.writers import file_format, json_lines

BATCH = 256


class FileSink(Sink):
    """An existing file is added to, never replaced."""

    def __init__(self, target: str) -> None:
        super().__init__("standard output" if target == "-" else target)
        self._target = target
        self._header, self._format = (b"", json_lines) if target == "-" else file_format(target)
        self._ready = threading.Event()
        if target != "-" and Path(target).is_file():
            with Path(target).open("rb") as file:
                start = file.read(max(len(self._header), 1))
            if start and not start.startswith(self._header or b"{"):
                raise StreamgaitError(f"{target} exists and holds something other than events")

    def stir(self) -> None:
        self._ready.set()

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
        while self.queue or not self.closed.is_set():
            self._ready.wait()
            self._ready.clear()
            while events := self.take(BATCH):
                data = memoryview(self._format(events))
                while data:
                    data = data[os.write(descriptor, data) :]
