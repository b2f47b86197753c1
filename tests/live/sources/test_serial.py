"""Real pseudo-terminals, sockets, pipes and signals, between real processes."""

import re
import signal
import subprocess
import sys
import urllib.request

import pytest

from streamgait import detect, open_recording
from tests.support import assert_same_steps, events_of, json_rows, wait_until, walk, write_csv

needs_pty = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pseudo-terminals")


def simulator(start, *arguments, to="pty"):
    process = start("firmware_sim", "--to", to, *arguments)
    return process, process.first_line()


@needs_pty
@pytest.mark.parametrize("wire", ["text", "json", "binary"])
@pytest.mark.slow
def test_control1_over_a_pty_gives_the_events_of_detect(data, start, wire):
    _, port = simulator(start, data / "gaitndd/control1.hea", "--wire", wire, "--speed", 0)
    run = start("streamgait", "run", port, "--no-reconnect")
    assert run.finish() == 0
    assert_same_steps(run.events, detect(data / "gaitndd/control1"))
    assert not run.complaints


def test_a_tcp_port(start):
    _, url = simulator(
        start, "--seconds", 20, "--speed", 0, "--wire", "binary", to="tcp://127.0.0.1:0"
    )
    run = start("streamgait", "run", f"anna={url}", "--no-reconnect")
    assert run.finish() == 0 and run.events[0]["device"] == "anna"
    assert_same_steps(run.events, events_of(walk(seconds=20, rate_hz=300)[1]))


def test_standard_input_loses_nothing(tmp_path):
    path = write_csv(tmp_path / "walk.csv", walk(seconds=400)[1])
    result = subprocess.run(
        [sys.executable, "-m", "streamgait", "run", "-"],
        input=path.read_bytes(),
        capture_output=True,
    )
    assert result.returncode == 0
    assert_same_steps(json_rows(result.stdout), detect(path))


def test_input_that_ends_without_a_sample_fails_with_the_cause():
    result = subprocess.run(
        [sys.executable, "-m", "streamgait", "run", "-"], input=b"512\n" * 99, capture_output=True
    )
    assert result.returncode == 1 and b"--rate" in result.stderr


@needs_pty
@pytest.mark.slow
def test_unplug_and_replug(start, tmp_path):
    _, port = simulator(
        start, "--speed", 2, "--disconnect-every", 10, to=f"pty:{tmp_path / 'insole'}"
    )
    run = start("streamgait", "run", port, "--metrics", 0)
    gap = wait_until(lambda: next((e for e in run.events if e["type"] == "gap"), None))
    wait_until(
        lambda: any(e["type"] == "stride" and e["time_s"] > gap["detected_s"] for e in run.events)
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        run.said("metrics at").split()[-1]
    ) as response:
        metrics = dict(
            re.findall(r"^(streamgait_\w+) (.*)$", response.read().decode(), re.MULTILINE)
        )
    assert run.finish(signal.SIGINT) == 0
    assert gap["time_s"] == pytest.approx(10, abs=0.1) and run.said("connection is lost")
    assert (
        float(metrics["streamgait_devices"]) == 1 <= float(metrics["streamgait_reconnects_total"])
    )
    assert float(metrics["streamgait_latency_seconds_count"]) > 10
    assert all(e["stride_s"] < 1.3 for e in run.events if e["type"] == "stride")


@needs_pty
@pytest.mark.slow
def test_two_ports_are_two_feet(start, tmp_path):
    block = walk(seconds=12)[1]
    ports = []
    for column, side in enumerate(("left", "right")):
        path = write_csv(
            tmp_path / f"{column}.csv",
            type(block)(["force"], block.values[:, column], block.times_s),
        )
        ports.append(f"{side}={simulator(start, path, '--speed', 3)[1]}")
    run = start("streamgait", "run", *ports, "--no-reconnect")
    assert run.finish() == 0
    assert {(e["device"], e["side"]) for e in run.events if e["type"] == "stride"} == {
        ("walker", "left"),
        ("walker", "right"),
    }


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_signals_flush_the_sinks_and_the_record(start, tmp_path, stop):
    path = write_csv(tmp_path / "walk.csv", walk(seconds=400)[1])
    run = start(
        "streamgait",
        "run",
        path,
        "--speed",
        5,
        "--to",
        "-",
        "--to",
        tmp_path / "out.jsonl",
        "--record",
        tmp_path / "raw",
    )
    wait_until(lambda: len(run.out) > 20)
    assert run.finish(stop) == 0
    recorded = [event.to_dict() for event in detect(tmp_path / "raw/walk.sgr")]
    assert run.events == json_rows((tmp_path / "out.jsonl").read_text()) == recorded


@pytest.mark.slow
def test_after_kill_9_the_record_opens_and_lacks_at_most_a_second(start, tmp_path):
    run = start(
        "streamgait",
        "run",
        write_csv(tmp_path / "walk.csv", walk()[1]),
        "--record",
        tmp_path / "raw",
    )
    wait_until(lambda: len(run.out) > 15)
    run.finish(signal.SIGKILL)
    path = tmp_path / "raw/walk.sgr"
    assert list(open_recording(path).blocks())[-1].times_s[-1] > run.events[-1]["detected_s"] - 1
    path.write_bytes(path.read_bytes()[:-11])
    recorded = [event.to_dict() for event in detect(path)]
    assert recorded[:8] == run.events[:8]


@pytest.mark.slow
def test_a_pipe_that_nobody_reads_holds_up_no_other_sink(tmp_path):
    path, out = write_csv(tmp_path / "walk.csv", walk(seconds=400)[1]), tmp_path / "out.jsonl"
    command = [
        sys.executable,
        "-m",
        "streamgait",
        "run",
        path,
        "--speed",
        "0",
        "--to",
        "-",
        "--to",
        out,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        assert run.wait(120) == 1 and b"standard output: " in run.stderr.read()
    assert len(json_rows(out.read_text())) == len(detect(path))


@needs_pty
def test_ports_says_what_a_port_sends(start, command):
    _, port = simulator(start, "--wire", "xsens")
    (row,) = json_rows(command("ports", port)[1])
    assert row["sends"] == "xsens" and "gyr_x [rad/s]" in row["fields"]


def test_a_missing_port_is_an_error(start):
    run = start("streamgait", "run", "/dev/streamgait-no-such-port")
    assert run.finish() == 1 and run.said("no such port")


@pytest.mark.slow
def test_the_demo_shows_strides_clearance_and_forecasts(start):
    demo = start("streamgait", "demo", "--seconds", 4)
    assert demo.finish() == 0
    assert {event["type"] for event in demo.events} == {
        "bout",
        "heel_strike",
        "toe_off",
        "stride",
        "mtc",
        "mtc_forecast",
    }


@needs_pty
@pytest.mark.slow
def test_inspect_shows_what_is_made_of_a_live_port(start):
    _, port = simulator(start, "--wire", "counts", "--sensors", "imu")
    inspect = start("streamgait", "inspect", port)
    assert inspect.finish() == 0
    (facts,) = inspect.events
    assert (facts["format"], facts["model"]) == ("text", "imu") and facts["strikes"] >= 3
    assert facts["channels"][0] == {"column": "AccelX", "role": "acc_x", "unit": "2048/g"}
    assert {"rate", "scale"} <= {remark["topic"] for remark in facts["remarks"]}
