"""Sinks for standard output and for JSON Lines, CSV and Parquet files.

Each writes from a thread of its own, so that a stalled reader or disk blocks only that thread.
"""

import asyncio
import contextlib
import logging
import os
import select
import stat
import sys
import threading
import time
from functools import partial
from pathlib import Path

from streamgait._util.concurrency import in_daemon_thread
from streamgait.errors import StreamgaitError
from streamgait.live.sinks.base import Sink
from streamgait.output.lines import (
    CSV_COLUMNS,
    columns_in,
    csv_rows,
    file_format,
    holds_other_than_events,
    is_torn,
    json_lines,
)
from streamgait.output.parquet import GROUP_ROWS, check_target, parquet_file

log = logging.getLogger(__name__)

BATCH = 256
"""The most events that are formatted for one write."""
REST_S = 0.002
"""The thread's pause after writing. Under load it then wakes less often, and writes more each
time."""
TAIL_BYTES = 2**20
"""How far from a file's end the start of a half-written line is looked for. This reaches past the
zeros that a power cut can leave."""


class FileSink(Sink):
    """A sink that writes events as lines to standard output, or to a JSON Lines or CSV file.

    An existing file is added to, and never replaced.
    """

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
        self._loop: asyncio.AbstractEventLoop | None = None
        self._is_scheduled = False
        if target != "-" and holds_other_than_events(Path(target)):
            raise StreamgaitError(
                f"{target} exists and holds something other than events; name another file"
            )
        self._columns = columns_in(Path(target)) if self._header else CSV_COLUMNS
        if lacking := CSV_COLUMNS[len(self._columns) :]:
            self._format = partial(csv_rows, columns=self._columns)
            log.warning("%s has no columns for %s; a new file would", target, ", ".join(lacking))

    @property
    def held(self) -> int:
        return len(self.queue) + self._unwritten.count(b"\n")

    def wake(self) -> None:
        if not self._loop or self.closed.is_set():
            self._ready.set()
        elif not self._is_scheduled:  # One write then serves all the messages that came together.
            self._is_scheduled = True
            self._loop.call_soon(self._write_now)

    def _write_now(self) -> None:
        self._is_scheduled = False
        if self._writing.acquire(blocking=False):
            try:
                self._write_while_room()
            finally:
                self._writing.release()
        if self.queue or self._unwritten:
            self._ready.set()

    def _write_while_room(self) -> None:
        """Write to the pipe from the event loop while it has room, to spare waking the thread."""
        descriptor = sys.stdout.fileno()
        self._unwritten = self._unwritten or self._format(self.pop_batch(BATCH))
        with contextlib.suppress(OSError):  # The thread will get the same error, and report it.
            while self._unwritten and select.select([], [descriptor], [], 0)[1]:
                written = os.write(descriptor, self._unwritten[: select.PIPE_BUF])
                self._unwritten = self._unwritten[written:]

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop() if self._to_pipe else None
        try:
            await in_daemon_thread(self._serve)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise StreamgaitError(
                f"{self.name}: events could not be written ({error.strerror}); "
                "mend that, or name another place"
            ) from error

    def _serve(self) -> None:
        if self._target == "-":
            return self._write_to(sys.stdout.fileno())
        with Path(self._target).open("ab", buffering=0) as file:
            if torn := self._end_with_a_whole_line():
                log.warning("%s ended in a torn line, which is removed: %r", self.name, torn[:200])
            try:
                header = b"" if os.fstat(file.fileno()).st_size else self._header
                while header:
                    header = header[file.write(header) :]
                return self._write_to(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    self._end_with_a_whole_line()
                raise

    def _end_with_a_whole_line(self) -> str:
        """Make the file end with a whole line, and return any text that had to be removed.

        A half-written event is removed, because it could pass for a whole one. Any other unfinished
        line gets a line end.
        """
        path = Path(self._target)
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - TAIL_BYTES, 0))
            last = file.read(size - file.tell()).rpartition(b"\n")[2]
        if not last:
            return ""
        line = last.rstrip(b"\0")
        if len(last) < TAIL_BYTES and is_torn(line, self._format, len(self._columns)):
            os.truncate(path, size - len(last))
            return line.decode(errors="replace")
        if line != last:
            os.truncate(path, size - len(last) + len(line))
        with path.open("ab") as ending:
            ending.write(b"\r\n" if self._header and not line.endswith(b"\r") else b"\n")
        return ""

    def _write_to(self, descriptor: int) -> None:
        # Not through Python's buffered files: a thread stuck holding their lock would hang exit.
        # A pipe gets small writes, so that a slow reader's progress shows in `held`.
        max_bytes = select.PIPE_BUF if self._to_pipe else None
        while self.held or not self.closed.is_set():
            self._ready.wait()
            self._ready.clear()
            with self._writing:
                while self.held:
                    self._unwritten = self._unwritten or self._format(self.pop_batch(BATCH))
                    written = os.write(descriptor, self._unwritten[:max_bytes])
                    self._unwritten = self._unwritten[written:]
            time.sleep(REST_S)


class ParquetSink(Sink):
    """A sink that writes events to a Parquet file.

    Parquet cannot be appended to, so the file is written anew and appears only at the end.
    """

    def __init__(self, target: str) -> None:
        super().__init__(target)
        check_target(Path(target))
        self._ready = threading.Event()

    def wake(self) -> None:
        self._ready.set()

    async def run(self) -> None:
        try:
            await in_daemon_thread(self._serve)
        except OSError as error:
            raise StreamgaitError(f"{self.name}: its events were {error.strerror}") from error

    def _serve(self) -> None:
        with parquet_file(Path(self.name), keep=True) as write:
            while self.queue or not self.closed.is_set():
                self._ready.wait()
                self._ready.clear()
                while self.queue:
                    write(self.pop_batch(GROUP_ROWS))
