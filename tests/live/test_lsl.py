"""Lab Streaming Layer in and out, through the real liblsl, confined to loopback."""

import json
import signal

import numpy as np
import pytest

from streamgait import Block, detect, open_recording
from streamgait.live.lsl import load_pylsl
from tests.recordings.exports import xdf
from tests.support import assert_same_steps, events_of, only, wait_until, walk, write_csv


@pytest.fixture
def lsl():
    return load_pylsl()


def outlet(lsl, name, labels, units=None, own_id=""):
    info = lsl.StreamInfo(name, "Misc", len(labels), 100, "float32", own_id or name)
    info.set_channel_labels(labels)
    info.set_channel_units(units or [""] * len(labels))
    return lsl.StreamOutlet(info)


def inlet(lsl, name):
    (info,) = lsl.resolve_byprop("name", name, timeout=90)
    own = lsl.StreamInlet(info, recover=False)
    own.open_stream(30)
    return own


def pulled(own, count):
    rows, stamps_s = [], []

    def has_all():
        more, more_s = own.pull_chunk(0.1, 4096)
        rows.extend(more), stamps_s.extend(more_s)
        return len(rows) >= count

    wait_until(has_all)
    return rows, stamps_s


@pytest.mark.slow
def test_control1_gives_the_events_of_detect(data, start):
    record = data / "gaitndd/control1.hea"
    device = start("firmware_sim", record, "--to", "lsl://", "--speed", 40, "--packet-ms", 100)
    run = start("streamgait", "run", device.first_line(), "--no-reconnect")
    assert run.finish() == 0 and run.events[0]["device"] == "control1"
    assert_same_steps(run.events, detect(record), 0.004)
    assert not any("no such stream" in line or "trying again" in line for line in run.err)


@pytest.mark.slow
def test_a_recorded_stream_reads_back_as_xdf(data, start, lsl, tmp_path):
    record = data / "gaitndd/control1.hea"
    start("firmware_sim", record, "--to", "lsl://shoe", "--speed", 20, "--seconds", 70)
    own = inlet(lsl, "shoe")
    labels, (rows, stamps_s) = own.info().get_channel_labels(), pulled(own, 18_000)
    recorded = "shoe", labels, stamps_s[:18_000], np.array(rows[:18_000])
    (path := tmp_path / "walk.xdf").write_bytes(xdf(recorded))
    events = detect(path, clock="device")
    assert_same_steps(events, events_of(Block.join(list(open_recording(record).blocks()))[:18_000]))
    assert events[0].clock_s == pytest.approx(stamps_s[0] + events[0].time_s, abs=1e-5)


@pytest.mark.slow
def test_two_streams_are_feet_on_one_clock_and_markers_carry_the_events_own_times(start, lsl):
    block = walk("imu", 20)[1]
    labels, units = [f"{s}_{a}" for s in ("acc", "gyr") for a in "xyz"], ["g"] * 3 + ["rad/s"] * 3
    feet = [outlet(lsl, name, labels, units) for name in ("one", "two")]
    sinks = "--to", "lsl://steps", "--to", "-", "--clock", "device"
    run = start("streamgait", "run", "left=lsl://one", "right=lsl://two", *sinks)
    markers = inlet(lsl, "steps")
    assert all(foot.wait_for_consumers(90) for foot in feet) and run.said("lsl://two: listening")
    zero_s, scales = lsl.local_clock() - 100, np.repeat([9.80665, 180 / np.pi], 3)
    for row in range(0, len(block), 100):  # How they arrive says nothing of their times.
        for at, foot in enumerate(feet):
            values = block.values[row : row + 100, 6 * at : 6 * at + 6] / scales
            foot.push_chunk(values.tolist(), (zero_s + block.times_s[row : row + 100]).tolist())
    expected = only(events_of(block), "heel_strike")
    wait_until(lambda: sum(e["type"] == "heel_strike" for e in run.events) >= len(expected))
    rows, stamps_s = pulled(markers, len(sent := run.events))
    assert run.finish(signal.SIGINT) == 0
    assert [json.loads(row[0]) for row in rows[: len(sent)]] == sent
    assert stamps_s[: len(sent)] == pytest.approx([e["clock_s"] for e in sent], abs=1e-5)
    for side in ("left", "right"):
        found_s = [e["clock_s"] for e in sent if (e["type"], e["side"]) == ("heel_strike", side)]
        true_s = [zero_s + e.time_s for e in expected if e.side == side]
        assert found_s == pytest.approx(true_s, abs=0.012)


@pytest.mark.slow
def test_markers_of_any_other_source_are_put_on_this_machines_clock(start, lsl, tmp_path):
    path = write_csv(tmp_path / "anna.csv", walk(seconds=120)[1])
    start("streamgait", "run", path, "--to", "lsl://labels?format=label&only=heel_strike")
    rows, stamps_s = pulled(inlet(lsl, "labels"), 5)
    assert {row[0] for row in rows} == {"heel_strike left", "heel_strike right"}
    assert 0.01 < lsl.local_clock() - stamps_s[-1] < 30
    true_s = np.array([e.time_s for e in only(detect(path), "heel_strike")])
    steps_s = np.lib.stride_tricks.sliding_window_view(np.diff(true_s), len(stamps_s) - 1)
    assert np.abs(steps_s - np.diff(stamps_s)).max(axis=1).min() < 0.1


@pytest.mark.slow
def test_an_absent_stream_namesakes_and_text_are_explained(start, lsl):
    streams = [outlet(lsl, "twin", ["force"], own_id=own) for own in ("a1", "b2")]
    streams.append(lsl.StreamOutlet(lsl.StreamInfo("notes", "Markers", 1, 0, "string", "n")))
    expected = {"twin": "add ?id= of", "shoe": "no such stream, only", "notes": "it holds text"}
    runs = {
        name: start("streamgait", "run", f"lsl://{name}", "--no-reconnect") for name in expected
    }
    for name, words in expected.items():
        assert runs[name].finish() and runs[name].said(words)


@pytest.mark.slow
def test_a_lost_stream_is_named_and_waited_for(start):
    device = start("firmware_sim", "--to", "lsl://brief")
    run = start("streamgait", "run", device.first_line())
    wait_until(lambda: run.events)
    assert not run.complaints
    device.finish(signal.SIGINT)
    assert run.said("the stream is lost") in run.complaints
