"""Writing output never destroys an existing file, and a failed write never ends with status 0."""

import asyncio
import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from streamgait import Engine, Hints, Pipeline, StreamgaitError, detect, load_model, open_recording
from streamgait.live.metrics import Counters
from streamgait.live.router import Router
from streamgait.live.sinks import Sink, recorder
from streamgait.models import save_model
from streamgait.output.c3d import write_c3d_events
from tests.support import json_rows, wait_until, walk, write_csv

FIRST_HEADER = (
    "\ufefftype,device,side,time_s,detected_s,confidence,stride,stride_s,stance_s,swing_s,"
    "double_support_s,step_s,mtc_mm,method,k,low_mm,high_mm,p_below,strides,"
    "stance_index,swing_index,step_index,fz1_index,fz3_index,valley_index,mtc_index,"
    "kpca_auc,measure,change,unit,index,baseline_index,duration_s,reason,fz1,fz2,fz3,"
    "tz1,tz2,tz3,single_peak,calibrated,weight,curve,features\r\n"
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_detect_does_not_replace_a_recording_in_its_folder(command, recording):
    raw = shutil.copy(recording, recording.with_name("raw.csv"))
    status, _, messages = command("detect", recording.parent, "--to", raw)
    assert status == 2 and "other than" in messages and raw.read_bytes() == recording.read_bytes()


@pytest.mark.parametrize(
    ("name", "option", "file", "content"),
    [
        ("detect", "--to", "walk.labels.csv", "type,side,time_s\nheel_strike,left,1.0\n"),
        ("detect", "--to", "noted.csv", FIRST_HEADER.replace("\r", ",my_note\r")),
        ("detect", "--to", "raw.jsonl", '{"type":"sample","force":3}\n'),
        ("run", "--to", "raw.jsonl", '{"t":0,"force":3}\n'),
        ("detect", "--save-baseline", "walk.json", '{"LeftFootEvents":[]}'),
        ("run", "--save-baseline", "raw.csv", "time,force\n0,3\n"),
        ("report", "-o", "raw.csv", "time,force\n0,3\n"),
        ("summary", "--ts", "raw.txt", "0.00\t3.0\n"),
        ("train", "-o", "raw.csv", "time,force\n0,3\n"),
    ],
    ids=lambda value: value[:15],
)
def test_no_output_takes_the_place_of_other_data(command, recording, name, option, file, content):
    (target := recording.with_name(file)).write_bytes(content.encode())
    speed = ["--speed", 0] * (name == "run")
    status, _, messages = command(name, recording, option, target, *speed)
    assert status and "other than" in messages and target.read_bytes() == content.encode()


@pytest.mark.parametrize(
    ("name", "option", "file"),
    [
        ("detect", "--to", "out.csv"),
        ("detect", "--to", "out.jsonl"),
        ("detect", "--save-baseline", "out.json"),
        ("summary", "--ts", "out.txt"),
        ("report", "-o", "out.txt"),
    ],
)
def test_an_empty_file_and_our_own_are_replaced(command, recording, name, option, file):
    (target := recording.with_name(file)).touch()
    assert command(name, recording, option, target)[0] == 0
    first = target.read_bytes()
    write_csv(recording, walk(seed=1)[1])
    assert command(name, recording, option, target)[0] == 0 and target.read_bytes() != first


def test_a_c3d_copy_replaces_only_a_copy(command, trial):
    other = shutil.copy(trial, trial.with_name("other.c3d"))
    assert command("detect", trial, "--to", other)[0] == 2
    assert other.read_bytes() == trial.read_bytes()
    write_c3d_events(trial, [], other)
    assert [command("detect", trial, "--to", other)[0] for _ in range(2)] == [0, 0]


def test_a_link_and_permissions_outlast_the_replacement(command, recording):
    (real := recording.with_name("real.jsonl")).touch(0o600)
    (link := recording.with_name("link.jsonl")).symlink_to(real)
    assert command("detect", recording, "--to", link)[0] == 0
    assert link.is_symlink() and real.read_bytes() and real.stat().st_mode & 0o777 == 0o600


def test_a_page_can_go_to_a_device(limited, recording):
    with recording.with_name("page").open("w+b") as page:
        assert limited("report", recording, "-o", "/dev/stdout", stdout=page)[0] == 0
        page.seek(0)
        assert page.read(9) == b"<!doctype"


@pytest.mark.parametrize(
    ("name", "option", "file"),
    [
        ("detect", "--to", "out.csv"),
        ("detect", "--to", "out.c3d"),
        ("detect", "--save-baseline", "out.json"),
        ("report", "-o", "out.html"),
        ("summary", "--ts", "out.ts"),
    ],
)
def test_a_full_disk_keeps_the_earlier_file(command, limited, recording, trial, name, option, file):
    target = recording.with_name(file)
    arguments = name, trial if file == "out.c3d" else recording, option, target
    assert command(*arguments)[0] == 0
    before = contents(target.parent)
    status, messages = limited(*arguments, FSIZE=300)
    assert contents(target.parent) == before
    assert status == 1 and f"{target}: not written" in messages


@pytest.mark.parametrize("file", ["model.npz", "shapelets.png", "study.svg"])
def test_a_full_disk_keeps_earlier_models_and_plots(command, recording, file):
    from streamgait.training.desai import plot_shapelets

    resource = pytest.importorskip("resource")
    target = recording.with_name(file)
    write = {
        "model.npz": lambda: save_model(load_model("insole"), target),
        "shapelets.png": lambda: plot_shapelets(load_model("desai"), target),
        "study.svg": lambda: command("symmetry", recording, "--permutations", 1, "-o", target),
    }[file]
    write()
    before, limits = contents(target.parent), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        complaint = write()[2]
    except OSError as error:
        complaint = str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(target.parent) == before and "not written" in complaint


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("name", ["detect", "summary"])
def test_a_full_standard_output_is_a_failure(limited, recording, name):
    with Path("/dev/full").open("wb") as full:
        status, messages = limited(name, write_csv(recording, walk(seconds=5)[1]), stdout=full)
    assert status == 1 and "No space" in messages


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


def test_a_reader_that_leaves_does_not_cost_the_file(limited, recording, closed_pipe):
    out = recording.with_name("out.jsonl")
    assert limited("detect", recording, "--to", "-", "--to", out, stdout=closed_pipe)[0] == 0
    assert len(json_rows(out.read_text())) == len(detect(recording))


@pytest.mark.slow
def test_a_reader_that_leaves_does_not_hide_a_failed_recording(
    limited, recording, compiled, closed_pipe
):
    arguments = "run", recording, "--speed", 0, "--record", recording.with_name("raw")
    assert limited(*arguments, stdout=closed_pipe)[0] == 0
    assert limited(*arguments, stdout=closed_pipe, FSIZE=100)[0] == 1


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_partial_file(tmp_path, name):
    recording = write_csv(tmp_path / "walk.csv", walk(seconds=400)[1])
    number = getattr(signal, name)
    command = [sys.executable, "-m", "streamgait", "detect", recording, "--to", "-"]
    # Nobody reads the pipe, so the command cannot finish.
    with subprocess.Popen(
        [*command, "--to", tmp_path / "out.csv"],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as run:
        wait_until(lambda: list(tmp_path.glob("*.partial")))
        run.send_signal(number)
        assert run.wait(120) == -number
    assert list(tmp_path.iterdir()) == [recording]


def test_a_recording_that_does_not_fit_is_a_failure(limited, recording, compiled):
    raw = recording.with_name("raw")
    status, messages = limited("run", recording, "--speed", 20, "--record", raw, FSIZE=100)
    assert status == 1 and "missing from the recording" in messages and not contents(raw)


def test_dropped_events_are_a_failure(command, recording, monkeypatch):
    put = Sink.put
    monkeypatch.setattr(Sink, "put", lambda sink, events: put(sink, events[1:]) + 1)
    monkeypatch.setattr("gc.freeze", lambda: None)
    out = recording.with_name("out.csv")
    status, _, messages = command("run", recording, "--speed", 0, "--to", out)
    assert status == 1 and "were dropped from its full queue" in messages


async def test_a_pipeline_that_could_not_record_raises(recording, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recorder.Recorder, "_append", refuse)
    with pytest.raises(StreamgaitError, match="missing from the recording"):
        await Pipeline(recording, speed=0, record=recording.with_name("raw")).run()


async def test_blocks_that_a_stalled_disk_never_took_are_counted(tmp_path, monkeypatch):
    counters, freed = Counters(), threading.Event()
    monkeypatch.setattr(recorder.Recorder, "_append", lambda *_: freed.wait())
    writer = recorder.Recorder(tmp_path, counters)
    writer.put(Router(Engine, Hints()).device("walker"), walk()[1])
    writer.close()
    task = asyncio.create_task(writer.run())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    freed.set()
    assert counters.dropped_blocks == 1


async def test_a_recording_that_is_moved_away_goes_on_in_a_readable_file(tmp_path):
    writer, device = recorder.Recorder(tmp_path, Counters()), Router(Engine, Hints()).device("a")
    task, path = asyncio.create_task(writer.run()), tmp_path / "a.sgr"
    writer.put(device, walk()[1][:100])
    await asyncio.to_thread(wait_until, lambda: path.exists() and path.stat().st_size)
    path.rename(tmp_path / "moved.sgr")
    writer.put(device, walk()[1][100:300])
    writer.close()
    await task
    assert sum(map(len, open_recording(path).blocks())) == 200


def rows_of(path):
    if path.suffix == ".jsonl":
        return json_rows(path.read_text())
    rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    assert {len(row) for row in rows} == {len(rows[0])}
    return rows[1:]


@pytest.mark.parametrize("file", ["out.jsonl", "out.csv"])
def test_a_full_disk_leaves_run_with_whole_lines(limited, recording, compiled, file):
    out = recording.with_name(file)
    status, messages = limited("run", recording, "--speed", 0, "--to", out, FSIZE=2000)
    assert status == 1 and str(out) in messages
    assert out.read_bytes().endswith(b"\n") and rows_of(out)


@pytest.mark.parametrize("file", ["out.jsonl", "out.csv"])
@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda content: content[:-20], 1),
        (lambda content: content[:-20] + bytes(5000), 1),
        (lambda content: content + bytes(5000), 0),
        (lambda content: content.rstrip(), 0),
    ],
    ids=["torn", "torn and zeros", "zeros", "no line end"],
)
def test_run_never_glues_an_event_to_a_torn_line(command, limited, recording, file, damage, lost):
    out = recording.with_name(file)
    command("detect", recording, "--to", out)
    rows = rows_of(out)
    out.write_bytes(damage(out.read_bytes()))
    status, messages = limited("run", recording, "--speed", 0, "--to", out)
    assert status == 0 and rows_of(out) == rows[: len(rows) - lost] + rows
    assert ("torn line" in messages) == bool(lost)


def test_a_csv_with_the_first_header_can_be_added_to(limited, recording):
    (out := recording.with_name("out.csv")).write_bytes(FIRST_HEADER.encode())
    assert limited("run", recording, "--speed", 0, "--to", out)[0] == 0
    assert len(rows_of(out)) == len(detect(recording))
