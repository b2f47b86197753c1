"""Tests of which sources wait for a slow sink, and that every loss of events is an error."""

import asyncio
import os
import socket
import subprocess
import sys
import threading

import pytest

from streamgait import Pipeline, StreamgaitError, detect
from streamgait.live import pipeline as pipelines
from streamgait.live.sinks.base import Sink
from streamgait.live.sinks.recorder import Recorder
from tests.support import assert_same_steps, json_rows, walk, write_csv


@pytest.fixture
def recording(tmp_path):
    return write_csv(tmp_path / "walk.csv", walk(seconds=400)[1])


class Slow(Sink):
    """A sink that pauses before each batch of 20 events."""

    def __init__(self, limit=400, pause_s=0.02):
        super().__init__("slow", limit)
        self.events, self._pause_s = [], pause_s

    async def run(self):
        while await self.has_more():
            await asyncio.sleep(self._pause_s)
            self.events += self.pop_batch(20)


async def test_a_file_waits_for_a_slow_sink(recording, caplog):
    pipeline = Pipeline(recording, speed=0)
    pipeline.sinks.append(slow := Slow())
    await pipeline.run()
    assert slow.events == detect(recording) and "WARNING" not in caplog.text


async def test_a_file_waits_for_a_slow_loop_however_long(recording, monkeypatch):
    monkeypatch.setattr(Sink.__init__, "__defaults__", (400,))
    monkeypatch.setattr("streamgait.live.sinks.delivery.STALL_S", 0)
    events = []
    async for event in Pipeline(recording, speed=0):
        events.append(event)
        await asyncio.sleep(0.5 if len(events) == 1 else 0)
    assert events == detect(recording)


async def test_the_end_of_a_file_waits_longer_for_a_sink_than_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(pipelines, "FLUSH_S", 0.01)
    path = write_csv(tmp_path / "walk.csv", walk(seconds=10)[1])
    pipeline = Pipeline(path, speed=0)
    pipeline.sinks.append(slow := Slow(pause_s=0.3))
    await pipeline.run()
    assert slow.events == detect(path)


async def test_a_stop_ends_the_wait_for_a_sink(recording, monkeypatch):
    monkeypatch.setattr(pipelines, "FLUSH_S", 0.01)
    pipeline = Pipeline(recording, speed=0)
    pipeline.sinks.append(slow := Slow(pause_s=3600))
    pipeline.router.listeners.append(
        lambda _: slow.held > 200 and loop.call_later(0.3, pipeline.stop)
    )
    loop = asyncio.get_running_loop()
    with pytest.raises(StreamgaitError, match="could not be delivered"):
        await pipeline.run()
    assert not pipeline.router.counters.dropped_events and pipeline.router.counters.samples < 40_000


SMALL_QUEUES = """
import sys
from streamgait.cli.main import main
from streamgait.live.sinks.base import Sink
Sink.__init__.__defaults__ = (400,)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.slow
def test_standard_input_waits_for_a_slow_reader(recording, timed):
    expected, options = detect(recording), []
    if not timed:
        lines = recording.read_text().splitlines(keepends=True)
        recording.write_text("".join(line.partition(",")[2] for line in lines))
        options = ["--rate", "100"]
    command, output = [sys.executable, "-c", SMALL_QUEUES, "run", "-", *options], b""
    with (
        recording.open("rb") as source,
        subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE) as run,
    ):
        while data := os.read(run.stdout.fileno(), 8192):
            threading.Event().wait(0.03 if output else 2)
            output += data
    assert run.returncode == 0
    assert_same_steps(json_rows(output), expected)


@pytest.mark.slow
async def test_a_port_never_waits_and_what_it_drops_is_a_failure(recording):
    class Late(Slow):
        """A sink that delivers nothing until it is closed."""

        async def run(self):
            await self.closed.wait()
            await super().run()

    def send():
        with server.accept()[0] as peer:
            peer.sendall(b"".join(recording.read_bytes().splitlines(keepends=True)[:3001]))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=send, daemon=True).start()
        pipeline = Pipeline(f"socket://127.0.0.1:{server.getsockname()[1]}", reconnect=False)
        pipeline.sinks.append(late := Late(limit=10))
        with pytest.raises(StreamgaitError, match=r"slow: \d+ events were dropped"):
            await pipeline.run()
    assert pipeline.router.counters.samples == 3000 and len(late.events) == 10


async def test_a_recorder_that_is_given_up_is_a_failure(recording, tmp_path, monkeypatch):
    monkeypatch.setattr(pipelines, "FLUSH_S", 0.01)
    monkeypatch.setattr(Recorder, "run", lambda _: asyncio.Event().wait())
    pipeline = Pipeline(recording, record=tmp_path / "raw")
    pipeline.stop()
    with pytest.raises(StreamgaitError, match="recording lacks its end"):
        await pipeline.run()
