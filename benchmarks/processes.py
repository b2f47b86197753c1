"""The processes that the live benchmarks start, each for as long as it is needed."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

RUN, ECHO = ["streamgait", "run"], ["benchmarks.echo"]


@contextmanager
def listening(
    command: Sequence[str],
    wait_s: float = 0,
    python: str = sys.executable,
    says: bytes = b"listening",
) -> Iterator[Any]:
    """A module's process, once it listens. A serial port says nothing, so that takes `wait_s`."""
    with tempfile.TemporaryFile() as messages:
        process = psutil.Popen(
            [python, *["-P"] * (python != sys.executable), "-m", *command],
            stdout=subprocess.PIPE,
            stderr=messages,
            bufsize=0,
        )
        try:
            time.sleep(wait_s)
            while not wait_s and says not in os.pread(messages.fileno(), 4096, 0):
                if process.poll() is not None:
                    raise RuntimeError(f"{' '.join(command)} ended early")
                time.sleep(0.1)
            time.sleep(0.3)
            yield process
        finally:
            process.kill()
            process.communicate()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def mosquitto() -> Iterator[int]:
    port, program = free_port(), shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"listener {port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true"]
        lines.append("max_queued_messages 100000")
        Path(folder, "conf").write_text("\n".join(lines) + "\n")
        with subprocess.Popen(
            [program, "-c", Path(folder, "conf")], stderr=subprocess.DEVNULL
        ) as broker:
            try:
                time.sleep(0.5)
                yield port
            finally:
                broker.kill()
