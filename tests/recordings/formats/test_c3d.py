"""Reading C3D trials and writing copies with events, checked against the C3D libraries."""

import contextlib
import struct

import c3d
import ezc3d
import numpy as np
import pandas as pd
import pytest

from streamgait import Block, Hints, StreamgaitError, detect, open_recording
from streamgait.events import HeelStrike, ToeOff
from streamgait.output.c3d import write_c3d_events
from streamgait.recordings.formats.c3d_file import C3d
from streamgait.training.data.walks import load_walk
from tests.support import assert_same_steps, events_of, only, walk

BLOCK = walk("markers", seconds=10)[1]


@pytest.fixture
def trial(tmp_path):
    """A trial whose markers have a subject prefix, and whose first frame is at 58 s."""
    file = ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"] = [100]
    file["parameters"]["POINT"]["UNITS"]["value"] = ["mm"]
    file["parameters"]["POINT"]["LABELS"]["value"] = [
        f"Anna:{name}" for name in ("LTOE", "LHEE", "RTOE", "RHEE")
    ]
    file["header"]["points"]["first_frame"] = 5800
    file["data"]["points"] = np.concatenate(
        [BLOCK.values.reshape(-1, 4, 3).T, np.ones((1, 4, len(BLOCK)))]
    )
    file.add_event([1, 2.5], "Left", "Foot Strike")
    file.add_event([0, 59.0], "General", "Beep")
    file.write(str(tmp_path / "trial.c3d"))
    return tmp_path / "trial.c3d"


def test_reads_prefixes_a_late_first_frame_and_events_past_a_minute(trial):
    assert open_recording(trial).labels.times_s == {("heel_strike", "left"): [4.5]}
    assert_same_steps(detect(trial), events_of(BLOCK))


def test_a_truncated_trial_is_refused(trial):
    trial.write_bytes(trial.read_bytes()[:-20_000])
    with pytest.raises(StreamgaitError, match="truncated"):
        detect(trial)


def test_the_copy_has_the_events_and_all_else(trial, command):
    before, copy = trial.read_bytes(), trial.with_name("out.c3d")
    assert command("detect", trial, "--to", copy)[0] == 0
    assert trial.read_bytes() == before
    original, result = ezc3d.c3d(str(trial)), ezc3d.c3d(str(copy))
    np.testing.assert_array_equal(result["data"]["points"], original["data"]["points"])
    group = {
        key: entry["value"]
        for key, entry in result["parameters"]["EVENT"].items()
        if key.isupper() and key[0] != "_"
    }
    rows = list(
        zip(
            group["CONTEXTS"],
            group["LABELS"],
            [60, 1] @ group["TIMES"],
            group["ICON_IDS"],
            strict=True,
        )
    )
    assert [row[:3] for row in rows[:2]] == [
        ("General", "Stored Left Foot Strike", 62.5),
        ("General", "Beep", 59),
    ]
    for kind, label, icon in (("heel_strike", "Foot Strike", 1), ("toe_off", "Foot Off", 2)):
        expected = [58 + event.time_s for event in only(detect(trial), kind, "right")]
        written = [time_s for *key, time_s, own in rows if key == ["Right", label] and own == icon]
        assert len(written) > 5 and written == pytest.approx(expected, abs=1e-4)


def test_the_trial_itself_is_never_the_output(trial, command):
    status, _, messages = command("detect", trial, "--to", trial)
    assert status == 2 and "is an input" in messages


def test_events_beyond_255_go_on_in_further_parameters(trial):
    times_s, copy = (np.arange(600) / 10).tolist(), trial.with_name("out.c3d")
    write_c3d_events(trial, [HeelStrike("", "right", t, t, 1) for t in times_s], copy)
    group = ezc3d.c3d(str(copy))["parameters"]["EVENT"]
    assert [len(group[f"LABELS{n}"]["value"]) for n in ("", 2, 3)] == [255, 255, 92]
    assert group["USED"]["value"][0] == 602 and group["TIMES3"]["value"].shape == (2, 92)
    stored = open_recording(copy).labels.of("heel_strike", "right")
    assert stored == pytest.approx(times_s, abs=1e-4)
    write_c3d_events(copy, [], again := trial.with_name("again.c3d"))
    assert len(C3d(again).texts("EVENT:LABELS")) == 602


def test_more_events_than_the_parameters_hold(trial):
    with pytest.raises(StreamgaitError, match="have room for"):
        write_c3d_events(trial, [HeelStrike("", "left", 1, 1, 1)] * 9000, trial.with_name("o.c3d"))
    assert not trial.with_name("o.c3d").exists()


def write_trial(path, block=BLOCK, rate_hz=100, analogs=None):
    file = ezc3d.c3d()
    point, analog = file["parameters"]["POINT"], file["parameters"]["ANALOG"]
    point["RATE"]["value"], point["UNITS"]["value"] = [rate_hz], ["mm"]
    point["LABELS"]["value"] = ["LTOE", "LHEE", "RTOE", "RHEE"]
    points = block.values.reshape(-1, 4, 3).T
    file["data"]["points"] = np.concatenate([points, np.ones((1, 4, len(block)))])
    if analogs is not None:
        analog["RATE"]["value"] = [rate_hz * (analogs.shape[1] // len(block))]
        analog["LABELS"]["value"] = [f"A{number}" for number in range(len(analogs))]
        file["data"]["analogs"] = analogs[None]
    file.write(str(path))
    return path


def samples_of(path):
    return Block.join(list(open_recording(path).blocks()))


def assert_holds(path, block):
    read = samples_of(path)
    names = [name.partition(" ")[0] for name in read.channels]
    order = [names.index(name.partition(" ")[0]) for name in block.channels]
    np.testing.assert_allclose(read.values[:, order], block.values, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize(("rate_hz", "channels"), [(59.94, 6), (119.88, 6), (100, 1), (100, 300)])
def test_any_rate_and_any_number_of_analog_channels(tmp_path, rate_hz, channels):
    analogs = np.random.default_rng(0).normal(size=(channels, 8 * len(BLOCK)))
    path = write_trial(tmp_path / "t.c3d", BLOCK, rate_hz, analogs)
    assert open_recording(path).rate_hz == pytest.approx(rate_hz)
    assert_holds(path, BLOCK)
    np.testing.assert_allclose(np.vstack(list(C3d(path).read_analogs())), analogs.T, atol=1e-6)


@pytest.mark.parametrize("frames", [65_534, 65_535, 65_536, 70_001])
def test_more_frames_than_the_header_counts(tmp_path, frames):
    long = Block(BLOCK.channels, np.resize(BLOCK.values, (frames, 12)))
    assert_holds(write_trial(tmp_path / "t.c3d", long), long)


@pytest.mark.filterwarnings("ignore")
def test_a_trial_cropped_beyond_the_headers_reach(tmp_path):
    writer = c3d.Writer(point_rate=100, point_units="mm  ")
    writer.set_point_labels(["LTOE", "LHEE", "RTOE", "RHEE"])
    writer.set_start_frame(100_001)
    points = np.pad(BLOCK.values.reshape(-1, 4, 3), [(0, 0), (0, 0), (0, 2)])
    writer.add_frames([(frame, np.empty((0, 0))) for frame in points])
    with (path := tmp_path / "t.c3d").open("wb") as file:
        writer.write(file)
    assert C3d(path).first_frame == pytest.approx(100_001, abs=1)  # The library loses one.
    assert_holds(path, BLOCK)


def test_one_frame_short_is_noted(tmp_path):
    path = write_trial(tmp_path / "t.c3d")
    path.write_bytes(path.read_bytes()[: C3d(path).data_start + (len(BLOCK) - 1) * 64])
    assert "one frame shorter" in open_recording(path).notes[-1]
    assert_holds(path, BLOCK[:-1])


@pytest.mark.slow
def test_no_damage_to_the_parameters_gives_a_traceback(trial):
    sound, rng, opened = trial.read_bytes(), np.random.default_rng(0), 0
    for _ in range(400):
        damaged = bytearray(sound)
        struct.pack_into("B", damaged, rng.integers(C3d(trial).data_start), rng.integers(256))
        (path := trial.with_name("damaged.c3d")).write_bytes(damaged)
        with contextlib.suppress(StreamgaitError):
            opened += len(samples_of(path)) > 0
    assert 200 < opened < 400


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("folder", ["c3d-formats", "parkinson-c3d", "treadmill-c3d"])
def test_real_trials_read_as_the_c3d_library_reads_them(data, folder):
    for path in data.glob(f"{folder}/*.c3d"):
        trial = C3d(path)
        with path.open("rb") as file:
            _, points, analogs = zip(*c3d.Reader(file).read_frames(), strict=True)
        points = np.array(points)
        points[points[:, :, 3] < 0] = np.nan
        expected = points[:, :, :3].reshape(len(points), -1), np.hstack(analogs).T
        for own, theirs in zip((trial.read_points(), trial.read_analogs()), expected, strict=True):
            np.testing.assert_allclose(np.vstack(list(own)), theirs, rtol=1e-5, atol=1e-3)


def test_plate_contacts_are_those_of_the_reference_with_their_feet(data):
    table = pd.read_csv(data / "c3d-events.csv").query("source == 'plate20N'")
    found = 0
    for name, rows in table.groupby("file"):
        labels = open_recording(data / name).plate_labels()
        assert labels.partial
        for (kind, side), times_s in labels.times_s.items():
            known_s = rows["time_s"][(rows["event"] == kind) & (rows["side"] == side)].to_numpy()
            found += sum(np.abs(known_s - t).min(initial=9) < 0.004 for t in times_s)
    assert found >= 0.9 * len(table)


@pytest.mark.parametrize(("name", "whole"), [("WBDS42walkT03", True), ("caren", False)])
def test_a_treadmills_plates_label_the_clean_steps(data, command, name, whole):
    """In the `caren` trial, a foot often treads on the other foot's belt."""
    path = data / "treadmill-c3d" / f"{name}.c3d"
    labels, stored = load_walk(path, labels_from="plates").labels, load_walk(path).labels
    assert len(labels.times_s) == 4 and labels.partial != whole
    for key, times_s in labels.times_s.items():
        known_s = stored.of(*key)
        inside_s = np.array([t for t in times_s if known_s[0] - 0.2 < t < known_s[-1] + 0.2])
        assert len(inside_s) > 3
        assert np.abs(inside_s[:, None] - known_s).min(axis=1).max() < 0.05
    status, output, _ = command("evaluate", path, "--labels", "plates")
    assert status == 0 and "heel_strike" in output


def test_plates_give_the_events_when_they_are_named(data):
    path = data / "biomechzoo" / "HC002D06.c3d"
    events = detect(path, hints=Hints(channels={"left_force": "plate1", "right_force": "plate2"}))
    strikes = [(event.side, event.time_s) for event in only(events, "heel_strike")]
    assert strikes == [
        ("right", pytest.approx(0.6, abs=0.005)),
        ("left", pytest.approx(1.054, abs=0.005)),
    ]
    assert len(only(events, "toe_off")) == 2 and not only(events, "sensor_fault")


def test_a_long_real_trial_is_exported(data, tmp_path, command):
    path, copy = next(data.glob("treadmill-c3d/WBDS42*.c3d")), tmp_path / "copy.c3d"
    assert command("detect", path, "--to", copy)[0] == 0
    strikes = only(detect(path), "heel_strike", "left")
    assert len(open_recording(copy).labels.of("heel_strike", "left")) == len(strikes)


@pytest.mark.parametrize(
    "pattern", ["c3d-formats/*", "biomechzoo/HC002D06.c3d", "treadmill-c3d/caren.c3d"]
)
@pytest.mark.filterwarnings("ignore")
def test_copies_of_real_trials_in_every_byte_order(data, tmp_path, pattern):
    events = [HeelStrike("", "left", 0.5, 0.6, 1), ToeOff("", "right", 61.25, 61.3, 1)] * 40
    for path in data.glob(pattern):
        write_c3d_events(path, events, copy := tmp_path / path.name)
        labels = open_recording(copy, Hints(channels={"left_toe": "1,2,3"}, up="z")).labels
        assert (
            labels.of("heel_strike", "left").tolist(),
            labels.of("toe_off", "right").tolist(),
        ) == ([0.5], [61.25])
        with path.open("rb") as old_file, copy.open("rb") as new_file:
            old, new = c3d.Reader(old_file), c3d.Reader(new_file)
            for (_, *before), (_, *after) in zip(old.read_frames(), new.read_frames(), strict=True):
                np.testing.assert_equal(after, before)
            kept = {
                (g, p): v.bytes
                for g, group in old.group_items()
                for p, v in group.param_items()
                if g != "EVENT" and p != "DATA_START"
            }
            assert kept == {(g, p): new.get(f"{g}:{p}").bytes for g, p in kept}
