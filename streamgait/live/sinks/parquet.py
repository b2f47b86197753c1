"""A Parquet file, which cannot be added to, and so is written anew and appears at the end."""

import threading
from pathlib import Path

from streamgait.errors import StreamgaitError
from streamgait.live.sinks.base import Sink
from streamgait.live.threads import in_daemon_thread
from streamgait.parquet_events import GROUP_ROWS, check_target, parquet_file


class ParquetSink(Sink):
    def __init__(self, target: str) -> None:
        super().__init__(target)
        check_target(Path(target))
        self._ready = threading.Event()

    def stir(self) -> None:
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
                    write(self.take(GROUP_ROWS))
