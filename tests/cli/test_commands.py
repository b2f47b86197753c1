import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import streamgait
from streamgait import detect, errors
from streamgait.cli.main import COMMANDS
from tests.support import json_rows, walk, write_csv


@pytest.fixture
def recording(tmp_path):
    return write_csv(tmp_path / "walk.csv", walk()[1])


def test_detect_prints_json_lines(command, recording):
    status, output, messages = command("detect", recording)
    assert status == 0 and json_rows(output) == [event.to_dict() for event in detect(recording)]
    assert messages.count("no toe clearance") == 1


def test_csv_opens_well_in_a_spreadsheet(command, recording):
    path = recording.rename(recording.with_name("=1+1 Jörg.csv"))
    out = path.with_name("out.csv")
    assert command("detect", path, "--to", out)[:2] == (0, "")
    assert out.read_bytes().startswith(b"\xef\xbb\xbftype,device,side,time_s,")
    rows = list(csv.DictReader(out.read_text(encoding="utf-8-sig").splitlines()))
    assert {row["device"] for row in rows} == {"'=1+1 Jörg"}
    assert [float(row["time_s"]) for row in rows] == [event.time_s for event in detect(path)]


@pytest.mark.slow
def test_a_folder_is_done_in_order_and_past_a_bad_file(command, tmp_path):
    files = [write_csv(tmp_path / f"{seed}.csv", walk(seed=seed)[1]) for seed in range(5)]
    (tmp_path / "2b.csv").write_text("")
    status, output, messages = command("detect", tmp_path)
    assert (
        status == 1
        and "2b.csv: the file is empty" in messages
        and "1 of 6 files failed" in messages
    )
    assert json_rows(output) == [event.to_dict() for path in files for event in detect(path)]


def test_a_failure_leaves_earlier_output_as_it_was(command, tmp_path):
    earlier = '{"type":"gap","device":"a","side":null,"time_s":1,"detected_s":2,"duration_s":1}\n'
    (out := tmp_path / "out.jsonl").write_text(earlier)
    assert command("detect", tmp_path / "absent.csv", "--to", out)[0] == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == [earlier]


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["detect"], 2, "required"),
        (["detect", "FILE", "--to", "FILE"], 2, "is an input"),
        (["detect", "FILE", "--to", "out.xlsx"], 2, ".jsonl or .csv"),
        (["detect", "FILE", "--rate", "0"], 2, "above 0"),
        (["detect", "FILE", "--channel", "nose=1"], 2, "a role is"),
        (["detect", "FILE", "--channel", "left_gyr=a,b"], 2, "three columns"),
        (["detect", "FILE", "--channel", "left_force=nose"], 1, "no column 'nose'"),
        (["detect", "FILE", "--unit", "gyr=rpm"], 2, "choose from"),
        (["detect", "FILE", "--model", "absent"], 1, "bundled are"),
        (["detect", "FILE", "--model", "imu"], 1, "the model imu needs"),
        (["run", "FILE", "--wire", "morse"], 2, "choose from"),
        (["run", "FILE", "--to", "FILE"], 2, "is an input"),
        (["run", "mqtt://me:secret@127.0.0.1/a"], 2, "STREAMGAIT_MQTT_PASSWORD"),
        (["run", "mqtt://127.0.0.1/a/#/b"], 2, "not a topic filter"),
        (["report", "FILE", "-o", "FILE"], 2, "is an input"),
        (["train", "FILE", "-o", "x.npz", "--method", "magic"], 2, "choose from"),
    ],
)
def test_mistakes_get_a_status_and_a_reason(command, recording, arguments, status, complaint):
    result = command(*(recording if argument == "FILE" else argument for argument in arguments))
    assert result[:2] == (status, "") and complaint in result[2] and "secret" not in result[2]


def test_a_missing_extra_names_its_install_command(command, recording, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    status, _, messages = command("detect", recording, "--kpca")
    assert status == 1 and 'pip install ".[train]"' in messages


def test_inspect(command, tmp_path):
    _, block = walk("imu")
    block.values[500:600, 0] = np.nan
    facts = json.loads(command("inspect", write_csv(tmp_path / "walk.csv", block))[1])
    assert (facts["format"], facts["rate_hz"], facts["duration_s"], facts["model"]) == (
        "delimited text",
        100,
        29.99,
        "imu",
    )
    assert facts["channels"][3] == {
        "column": "left_gyr_x [deg/s]",
        "role": "left_gyr_x",
        "unit": "deg/s",
    }
    assert [(gap["side"], gap["duration_s"]) for gap in facts["gaps"]] == [("left", 1.01)]


def test_summary_and_stride_series(command, recording, tmp_path):
    left, right = json_rows(command("summary", recording, "--ts", tmp_path / "series.ts")[1])
    assert (left["side"], right["side"]) == ("left", "right")
    series = np.loadtxt(tmp_path / "series.ts")
    assert series.shape == (left["strides"], 13) and series[:, 1].mean() == pytest.approx(
        left["stride"]["mean_s"], abs=1e-3
    )


def test_a_baseline_from_the_command_line(command, recording, tmp_path):
    assert command("detect", recording, "--save-baseline", tmp_path / "first.json")[0] == 0
    _, later = walk(seed=3)
    later.values[:, 0] *= 0.85
    output = command(
        "detect", write_csv(tmp_path / "later.csv", later), "--baseline", tmp_path / "first.json"
    )[1]
    assert {row["side"] for row in json_rows(output) if row["type"] == "symmetry_change"} == {
        "left"
    }


@pytest.mark.slow
def test_the_kernel_pca_score_arrives_live_from_another_process(start, tmp_path):
    run = start(
        "streamgait",
        "run",
        write_csv(tmp_path / "walk.csv", walk(seconds=400)[1]),
        "--speed",
        15,
        "--kpca",
    )
    while not any(event.get("kpca_auc") for event in run.events):
        assert run.popen.poll() is None
        with pytest.raises(subprocess.TimeoutExpired):
            run.popen.wait(0.2)
    assert run.finish(2) == 0


def test_models(command):
    assert {"insole", "pant2014", "imu", "desai"} <= {
        row["name"] for row in json_rows(command("models")[1])
    }
    assert "Hausdorff" in json.loads(command("models", "insole")[1])["training"]["data"]["gaitndd"]


def test_help_loads_nothing_heavy():
    script = f"""
import contextlib, sys
from firmware_sim.cli import main as simulate
from streamgait.cli.main import main
for run, arguments in [(simulate, []), *((main, [name]) for name in {COMMANDS})]:
    with contextlib.suppress(SystemExit):
        run([*arguments, "--help"])
assert not {{"numpy", "numba", "rich", "asyncio"}} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.slow
def test_a_first_start_says_that_it_compiles_and_writes_nothing_into_the_install(
    recording, tmp_path
):
    install = tmp_path / "site" / "streamgait"
    shutil.copytree(
        Path(streamgait.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__")
    )
    before = sorted(install.rglob("*"))
    # A cache path below a file is unwritable even for root, so the temporary folder must serve.
    env = os.environ | {"STREAMGAIT_CACHE": str(recording / "cache"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-B", "-m", "streamgait", "detect", recording]
    first, second = (
        subprocess.run(command, capture_output=True, text=True, env=env, cwd=install.parent)
        for _ in range(2)
    )
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout != "" and sorted(install.rglob("*")) == before
