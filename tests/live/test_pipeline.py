import asyncio
import subprocess
import sys
from contextlib import aclosing

import pytest

from streamgait import Hints, Pipeline, StreamgaitError, detect
from streamgait.live import pipeline as pipelines
from streamgait.live.sinks import delivery
from streamgait.live.sinks.base import Sink
from tests.support import walk, write_csv


@pytest.fixture
def recording(tmp_path):
    return write_csv(tmp_path / "walk.csv", walk("force,imu")[1])


async def test_async_for_gives_the_events_of_detect_for_each_source(recording):
    events = [event async for event in Pipeline(recording, f"twin={recording}", speed=0)]
    assert [event for event in events if event.device == "walk"] == detect(recording)
    assert len(events) == 2 * len(detect(recording))


async def test_replay_is_paced_and_can_be_left(recording):
    pipeline, loop = Pipeline(recording, speed=2), asyncio.get_running_loop()
    start_s = loop.time()
    async with aclosing(aiter(pipeline)) as events:
        async for event in events:
            if event.detected_s > 3:
                break
    assert loop.time() - start_s >= 1.5
    assert pipeline.router.counters.samples < 3000 and asyncio.all_tasks() == {
        asyncio.current_task()
    }


async def test_a_stalled_sink_drops_its_oldest_and_holds_up_nobody(recording, monkeypatch, caplog):
    class Stalled(Sink):
        """A sink that never delivers an event."""

        async def run(self):
            await asyncio.Event().wait()

    monkeypatch.setattr(pipelines, "FLUSH_S", 0.05)
    monkeypatch.setattr(delivery, "STALL_S", 0.05)
    pipeline, events = Pipeline(recording, speed=0), []
    pipeline.sinks.append(stalled := Stalled("stalled", limit=10))
    with pytest.raises(StreamgaitError, match="stalled: 10 events could not be delivered"):
        async for event in pipeline:
            events.append(event)
    assert events == detect(recording) and list(stalled.queue) == events[-10:]
    assert pipeline.router.counters.dropped_events == len(events) - 10
    assert "holds 10 unsent events" in caplog.text and "has taken nothing" in caplog.text


async def test_a_record_reads_back_to_the_same_events_and_is_never_overwritten(recording, tmp_path):
    for _ in range(2):
        events = [event async for event in Pipeline(recording, speed=0, record=tmp_path / "raw")]
    assert sorted(path.name for path in (tmp_path / "raw").iterdir()) == ["walk-2.sgr", "walk.sgr"]
    path = tmp_path / "raw/walk.sgr"
    assert detect(path) == events
    content = path.read_bytes()
    path.write_bytes(content[:7] + b"\x02" + content[8:])
    with pytest.raises(StreamgaitError, match="newer"):
        detect(path)


async def test_remarks_come_as_the_same_data_live_and_offline(tmp_path):
    (path := tmp_path / "walk.txt").write_text(
        "".join(f"{value}\n" for value in walk()[1].values[:, 0])
    )
    live, offline = [], []
    await Pipeline(path, hints=Hints(100), speed=0, on_remark=lambda *pair: live.append(pair)).run()
    detect(path, rate_hz=100, on_remark=offline.append)
    assert live == [("walk", remark) for remark in offline] and offline[0].topic == "columns"


def test_no_kernel_is_loaded_after_the_warm_up_and_no_training_library_at_all():
    script = """
import sys
from streamgait.kernels.jit import DISPATCHERS
from firmware_sim.walker import Walker
from streamgait import Analysis, Engine, detect
from streamgait.live.kernel_loader import KernelLoader
import streamgait.cli.session

def loaded():
    return {(v.__name__, str(s)) for v in DISPATCHERS.values() for s in v.signatures}

for forecaster in ("clearance", "lai2009-grnn", "lai2009"):
    analysis = Analysis(forecaster=forecaster, details=True, ahead_ms=50)
    new = lambda name: Engine(name, analysis=analysis)
    for sensor in ("force", "markers", "imu"):
        KernelLoader(new).load_now([(block := Walker(sensors=[sensor]).read(10)).channels])
        warm = loaded()
        assert new("").push(block)
        detect(dict(zip(["time [s]", *block.channels], [block.times_s, *block.values.T])))
        assert loaded() == warm, loaded() - warm
assert not {"sklearn", "aeon", "matplotlib", "pandas"} & sys.modules.keys()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


async def test_a_second_iteration_or_run_is_refused(recording):
    pipeline, events = Pipeline(recording, speed=0), []
    async for event in pipeline:
        if not events:
            with pytest.raises(StreamgaitError, match="make a new one"):
                await anext(aiter(pipeline))
        events.append(event)
    assert events == detect(recording)
    for again in (anext(aiter(pipeline)), pipeline.run()):
        with pytest.raises(StreamgaitError, match="make a new one"):
            await again


async def test_a_run_that_closed_nothing_may_be_repeated(recording):
    pipeline, events = Pipeline(recording, speed=0), []
    pipeline.router.listeners.append(events.extend)
    for _ in range(2):
        await pipeline.run()
    assert events == 2 * detect(recording)
