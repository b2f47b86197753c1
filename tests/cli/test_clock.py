import csv
from dataclasses import fields

import pytest

from streamgait import Block, StreamgaitError, detect
from streamgait.events import EVENT_TYPES
from streamgait.recordings.formats.c3d_file import C3d
from tests.support import json_rows, walk, write_csv


def starting_at(tmp_path, start_s):
    block = walk(seconds=10)[1]
    return write_csv(
        tmp_path / "anna.csv", Block(block.channels, block.values, block.times_s + start_s)
    )


@pytest.mark.parametrize(("clock", "start_s"), [("device", 4321.5), ("utc", 1_767_225_600.25)])
def test_a_files_events_get_its_clock(command, tmp_path, clock, start_s):
    path, table = starting_at(tmp_path, start_s), tmp_path / "events.csv"
    status, output, _ = command("detect", path, "--clock", clock, "--to", "-", "--to", table)
    rows = json_rows(output)
    assert status == 0 and len(rows) > 40 and all(list(row)[-1] == "clock_s" for row in rows)
    assert [row.pop("clock_s") - row["time_s"] for row in rows] == pytest.approx(
        [start_s] * len(rows), abs=2e-6
    )
    assert rows == [event.to_dict() for event in detect(path)]
    written = next(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    assert float(written["clock_s"]) == pytest.approx(start_s + rows[0]["time_s"], abs=2e-6)


def test_a_replay_keeps_the_files_clock(command, tmp_path):
    path, target = starting_at(tmp_path, 77), tmp_path / "events.jsonl"
    assert command("run", path, "--speed", 0, "--clock", "device", "--to", target)[0] == 0
    assert json_rows(target.read_text()) == [e.to_dict() for e in detect(path, clock="device")]


def test_a_clock_that_is_not_there_is_not_made_up(tmp_path, start):
    with pytest.raises(StreamgaitError, match="does not tell the date"):
        detect(starting_at(tmp_path, 77), clock="utc")
    with pytest.raises(StreamgaitError, match="no clock of its own"):
        detect({"left_force": walk()[1].values[:, 0]}, rate_hz=100, clock="device")
    options = "--to", "tcp://127.0.0.1:0", "--wire", "witmotion-ble", "--seconds", 9, "--speed", 0
    url = start("firmware_sim", *options).first_line()
    run = start("streamgait", "run", url, "--rate", 100, "--no-reconnect", "--clock", "device")
    assert run.finish() == 0 and run.said("use --clock utc")
    assert run.events and not any("clock_s" in event for event in run.events)


def test_it_is_the_last_field_of_every_event():
    assert {fields(kind)[-1].name for kind in EVENT_TYPES} == {"clock_s"}


def test_a_cropped_trial_keeps_the_time_of_its_frames(data):
    path = next(p for p in sorted((data / "geneva").glob("*.c3d")) if C3d(p).first_frame > 1)
    trial, event = C3d(path), detect(path, clock="device")[0]
    assert event.clock_s == pytest.approx((trial.first_frame - 1) / trial.rate_hz + event.time_s)
    assert all(e.clock_s == e.time_s for e in detect(data / "gaitndd/control1", clock="device"))
