"""Recordings in several files, sheets or streams, and batches with files that fail."""

import os
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from streamgait import Hints, StreamgaitError, detect, open_recording, to_frame
from streamgait.analysis.settings import Analysis
from streamgait.offline import batch
from streamgait.recordings import find_recordings
from tests.recordings import exports
from tests.recordings.exports import FORCE, IMU, TIMES, imu, timed
from tests.support import assert_same_steps, events_of, json_rows, only, said, times, write_csv

ACC, GYR = imu("left")
LEFT = [event for event in events_of(IMU) if event.side == "left"]
SIDELESS = [replace(event, side=None) for event in LEFT]
EPOCH_MS = 1_700_000_000_000
FRAME = pd.DataFrame({"time": TIMES, **dict(zip(FORCE.channels, FORCE.values.T, strict=True))})


def metabase(folder, name="walk_left", acc_start_ms=EPOCH_MS):
    """Write a MetaBase pair of files. The accelerometer starts 1 s earlier, at twice the rate."""
    fast_s = np.arange(-200, 2 * len(TIMES)) / 200
    fast = np.column_stack([np.interp(fast_s, TIMES, axis) for axis in ACC.T]) / 9.80665
    for sensor, unit, text in (
        ("ACC", "g", lambda head: timed(head, acc_start_ms, 1000, fast, fast_s)),
        ("GYR", "deg/s", lambda head: timed(head, EPOCH_MS, 1000, GYR)),
    ):
        head = "epoc (ms)," + ",".join(f"{axis}-axis ({unit})" for axis in "xyz")
        (folder / f"{name}_{sensor}.csv").write_text(text(head))
    return folder / f"{name}_ACC.csv", folder / f"{name}_GYR.csv"


def test_an_imus_two_files_are_one_recording_however_they_are_named(tmp_path, command):
    acc, gyr = metabase(tmp_path)
    for sources in ([acc], [gyr], [acc, gyr], [tmp_path], [f"left={acc}", f"left={gyr}"]):
        status, output, _ = command("detect", *sources)
        assert status == 0
        assert_same_steps(json_rows(output), LEFT, 1e-3)
    assert open_recording(acc).name == "walk_left"


def test_halves_of_different_walks_are_refused(tmp_path):
    with pytest.raises(StreamgaitError, match=r"ACC\.csv starts 3599 s apart"):
        detect(metabase(tmp_path, acc_start_ms=EPOCH_MS + 3_600_000)[0])


def test_whole_recordings_with_such_names_stay_apart(tmp_path):
    paths = [str(write_csv(tmp_path / f"walk_{name}.csv", IMU)) for name in ("acc", "gyr")]
    assert find_recordings([tmp_path]) == paths


@pytest.mark.parametrize("android", [True, False])
def test_a_sensor_logger_folder_or_zip(tmp_path, command, android):
    (folder := tmp_path / "2024-01-01").mkdir()
    gravity = np.tile([0, 0, 9.81], (len(TIMES), 1))
    sensors = {"Gyroscope": np.radians(GYR), "Accelerometer": ACC - gravity, "Microphone": ACC}
    for name, values in (
        sensors | ({"TotalAcceleration": ACC} if android else {"Gravity": gravity})
    ).items():
        table = np.column_stack([TIMES, values[:, ::-1]])
        text = timed("time,seconds_elapsed,z,y,x", EPOCH_MS * 10**6, 10**9, table)
        (folder / f"{name}.csv").write_text(text)
    (folder / "Metadata.csv").write_text("version,platform\n3,ios\n")
    with zipfile.ZipFile(packed := tmp_path / "phone.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.iterdir():
            archive.write(path, path.name)
    for source, name in ((folder, "2024-01-01"), (packed, "phone")):
        status, output, _ = command("detect", source)
        assert status == 0 and json_rows(output)[0]["device"] == name
        assert_same_steps(json_rows(output), SIDELESS, 1e-3)
    packed.write_bytes(packed.read_bytes()[:-40])
    with pytest.raises(StreamgaitError, match="archive cannot be read"):
        detect(packed)


def feet_files(folder, starts_ms=(EPOCH_MS, EPOCH_MS), skipped=0):
    paths = {side: folder / f"{number}.csv" for number, side in enumerate(("left", "right"))}
    for at, (path, start) in enumerate(zip(paths.values(), starts_ms, strict=True)):
        own = slice(skipped * at, None)
        path.write_text(
            timed("time [ms],force [N]", start, 1000, FORCE.values[own, at : at + 1], TIMES[own])
        )
    return paths


def test_a_file_for_each_foot_in_every_command(tmp_path, command):
    sources = [f"{side}={path}" for side, path in feet_files(tmp_path).items()]
    expected = only(events_of(FORCE), "stride")
    for name, options in (("detect", []), ("run", ["--speed", 0, "--to", tmp_path / "run.jsonl"])):
        status, output, _ = command(name, *sources, *options)
        rows = json_rows(output or (tmp_path / "run.jsonl").read_text())
        strides = [row for row in rows if row["type"] == "stride"]
        strides.sort(key=lambda row: row["time_s"])
        assert status == 0 and strides == [event.to_dict() for event in expected]
    assert [row["side"] for row in json_rows(command("summary", *sources)[1])] == ["left", "right"]
    assert command("report", *sources, "-o", tmp_path / "walk.html")[0] == 0
    assert "Right" in (tmp_path / "walk.html").read_text().title()


def test_dated_files_keep_their_offset_and_others_are_warned_of(tmp_path):
    events = detect(feet_files(tmp_path, skipped=333))
    assert times(events, side="right")[-5:] == pytest.approx(
        times(events_of(FORCE), side="right")[-5:], abs=5e-4
    )
    remarks = []
    detect(feet_files(tmp_path, (0, 50_000)), on_remark=remarks.append)
    said(remarks, "50.0 s apart", "double support", problem=True)


def test_a_workbooks_first_recording_is_read(tmp_path):
    dated = FRAME.assign(time=pd.Timestamp("2024-01-01 23:59:55") + pd.to_timedelta(TIMES, "s"))
    with pd.ExcelWriter(path := tmp_path / "walk.xlsx") as workbook:
        pd.DataFrame({"name": ["Anna"], "age": [40]}).to_excel(workbook, sheet_name="notes")
        dated.to_excel(workbook, sheet_name="samples", index=False, startrow=2)
    remarks = []
    assert_same_steps(detect(path, on_remark=remarks.append), events_of(FORCE), 1e-3)
    said(remarks, "only 'samples'")


def test_a_workbook_with_a_sheet_a_sensor(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "phyphox.xlsx") as workbook:
        for name, unit, values in (("Accelerometer", "m/s^2", ACC), ("Gyroscope", "deg/s", GYR)):
            columns = {f"{name} {a} ({unit})": values[:, at] for at, a in enumerate("xyz")}
            pd.DataFrame({"Time (s)": TIMES, **columns}).to_excel(
                workbook, sheet_name=name, index=False
            )
    assert_same_steps(detect(path), SIDELESS)


def test_parquet_with_a_column_or_an_index_for_its_time(tmp_path):
    index = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(TIMES, "s")
    for frame in (FRAME.assign(note="text"), FRAME.drop(columns="time").set_index(index)):
        frame.to_parquet(path := tmp_path / "walk.parquet")
        assert_same_steps(detect(path), events_of(FORCE))


def test_events_go_out_as_parquet(tmp_path, command):
    walk, target = write_csv(tmp_path / "walk.csv", FORCE), tmp_path / "events.parquet"
    for _ in range(2):
        assert command("detect", walk, "--details", "--to", target)[0] == 0
    written, expected = (
        pd.read_parquet(target),
        to_frame(detect(walk, analysis=Analysis(details=True))),
    )
    assert written["type"].tolist() == expected["type"].tolist()
    np.testing.assert_array_equal(written["time_s"], expected["time_s"])
    assert list(written["curve"].dropna().iloc[0]) == list(expected["curve"].dropna().iloc[0])
    assert command("run", walk, "--details", "--speed", 0, "--to", target)[0] == 0
    assert len(pd.read_parquet(target)) == 2 * len(expected)
    FRAME.to_parquet(target)
    for name in ("detect", "run"):
        status, _, messages = command(name, walk, "--to", target)
        assert status == 2 and "other than detected events" in messages


def test_xdf_streams_are_joined_by_their_times(tmp_path):
    labels = [f"{role}_{axis}" for role in ("acc", "gyr") for axis in "xyz"]
    (path := tmp_path / "walk.xdf").write_bytes(
        exports.xdf(
            ("EEG", ["Fz", "Cz"], TIMES / 10 + 900, FORCE.values),
            ("LeftFoot", labels, TIMES + 900, np.hstack(imu("left"))),
            ("RightFoot", labels, TIMES[20:] + 900, np.hstack(imu("right"))[20:]),
        )
    )
    for side in ("left", "right"):
        assert times(detect(path), side=side)[-8:] == pytest.approx(
            times(events_of(IMU), side=side)[-8:], abs=5e-3
        )


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".xdf", ".zip", ".c3d", ".hea", ".mot"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04" + bytes(99), bytes(range(256)) * 9])
def test_a_file_that_is_not_what_it_is_called_is_refused(tmp_path, suffix, content):
    (path := tmp_path / f"walk{suffix}").write_bytes(content)
    with pytest.raises(StreamgaitError, match=r"^\S+walk\S+: [^\n]+$"):
        detect(path)


def test_notes_beside_recordings_fail_no_batch(tmp_path, command):
    write_csv(tmp_path / "walk.csv", FORCE)
    pd.DataFrame({"age": [40, 50], "height": [1, 2]}).to_excel(tmp_path / "people.xlsx")
    (tmp_path / "grf.mot").write_text(exports.opensim())
    status, output, messages = command("detect", tmp_path)
    assert status == 0 and "people.xlsx is left out" in messages
    assert {row["device"] for row in json_rows(output)} == {"walk", "grf"}


class WorkerKiller(str):
    """A file name that ends the worker process which unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_neither_a_bug_nor_a_dying_worker_ends_a_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    walk = str(write_csv(tmp_path / "walk.csv", FORCE))
    sources = 7, walk, WorkerKiller("x"), walk
    jobs = [batch.Job(source, None, Hints(), Analysis()) for source in sources]
    errors = [item.error for item in batch.run_jobs(jobs) if isinstance(item, batch.Outcome)]
    assert [bool(error) for error in errors] == [True, False, True, False]
    assert "TypeError" in errors[0] and "process was ended" in errors[2]
