import ezc3d
import numpy as np
import pytest

from streamgait import Hints, StreamgaitError, detect, open_recording
from streamgait.events import HeelStrike, ToeOff
from streamgait.recordings.c3d_events import write_c3d_events
from streamgait.recordings.c3d_trial import c3d_reader
from tests.support import assert_same_steps, events_of, only, walk

BLOCK = walk("markers", seconds=10)[1]


@pytest.fixture
def trial(tmp_path):
    """With a subject prefix, and a first frame that puts its events past a minute."""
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


def test_more_events_than_the_format_holds(trial):
    with pytest.raises(StreamgaitError, match="over the 255"):
        write_c3d_events(trial, [HeelStrike("", "left", 1, 1, 1)] * 300, trial.with_name("out.c3d"))
    assert not trial.with_name("out.c3d").exists()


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
        with c3d_reader(path) as old, c3d_reader(copy) as new:
            for (_, *before), (_, *after) in zip(old.read_frames(), new.read_frames(), strict=True):
                np.testing.assert_equal(after, before)
            kept = {
                (g, p): v.bytes
                for g, group in old.group_items()
                for p, v in group.param_items()
                if g != "EVENT" and p != "DATA_START"
            }
            assert kept == {(g, p): new.get(f"{g}:{p}").bytes for g, p in kept}
