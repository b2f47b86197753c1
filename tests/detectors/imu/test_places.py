"""An IMU at each placement. The models were trained on these walkers, so no accuracy is claimed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from streamgait import Block, Engine, Hints, StreamgaitError, detect, load_model, open_recording
from streamgait.channels import vector
from streamgait.training.augment.simulation import simulated
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.pseudo_labels import by_markers
from streamgait.training.data.walks import load_walk
from streamgait.training.scoring import score
from tests.support import events_of, json_rows, only, said, share_found, streamed, times, walk

BACK = "voisard-back/v14_3.csv.gz"
WORN = {
    "foot": "smk-stroke/pp04_foot.csv.gz",
    "shank": "smk-stroke/pp04_shank.csv.gz",
    "thigh": "marpino/Y0518-4_thigh.csv.gz",
    "trunk": BACK,
}
BARE = list(vector("acc", "gyr"))


def bare(path, turned=None):
    """A file's first IMU, with no word of its side or place."""
    block = Block.join(list(open_recording(path).blocks()))
    values = block.values[:, :6]
    if turned is not None:
        values = Rotation.random(None, turned).apply(values.reshape(-1, 3)).reshape(-1, 6)
    return Block(BARE, values, block.times_s)


def columns_of(block, count=6):
    return {"time [s]": block.times_s} | dict(zip(BARE[:count], block.values.T, strict=False))


@pytest.mark.parametrize("model", ["imu", "acc"])
@pytest.mark.parametrize("seed", range(3))
def test_the_trunk_gives_both_feet_at_any_angle(data, model, seed):
    labels, events = load_walk(data / BACK).labels, events_of(bare(data / BACK, seed), model=model)
    assert score([(labels, events)], "heel_strike", 0.1).f1 > 0.93
    assert score([(labels, events)], "toe_off", 0.1).f1 > 0.9
    strides = only(events, "stride")
    assert {stride.side for stride in strides} == {"left", "right"}
    assert 0.4 < np.median([s.step_s / s.stride_s for s in strides if s.step_s]) < 0.6
    assert not only(events, "mtc")


@pytest.mark.parametrize("count", [6, 3])
@pytest.mark.parametrize("place", WORN)
def test_the_place_is_found_within_the_first_strides(data, place, count):
    remarks = []
    events = detect(columns_of(bare(data / WORN[place], 0), count), on_remark=remarks.append)
    (found,) = only(events, "placement")
    assert (found.place, found.stated) == (place, None)
    assert sum(e.time_s < found.time_s for e in only(events, "heel_strike")) <= 8
    said(remarks, f"is on the {place}", "--placement", problem=False)
    later = [e.length_m for e in only(events, "stride") if e.time_s > found.time_s]
    assert any(later) == (place == "foot" and count == 6)


def test_standing_tells_no_place(data):
    paths = [*data.glob("sfu/*_SQ?.csv.gz"), *data.glob("dsa/*_standing.csv.gz")]
    assert len(paths) > 10 and not any(only(detect(path), "placement") for path in paths)


def test_a_moved_sensor_is_followed(data):
    values = np.vstack([bare(data / WORN[place]).values for place in ("shank", "foot")])
    engine = Engine(rate_hz=100)
    assert [e.place for e in only(engine.push(Block(BARE, values)), "placement")] == [
        "shank",
        "foot",
    ]
    assert engine.placements == {None: "foot"}


def test_a_stated_place_is_used_and_a_doubt_gets_a_remark(data, command):
    status, output, messages = command("detect", data / BACK, "--placement", "thigh")
    rows = json_rows(output)
    assert status == 0 and {row["side"] for row in rows} == {None}
    assert "is on the trunk, going by its signal, but is taken for one on the thigh" in messages
    assert "placement" not in command("detect", data / BACK)[2]


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("back_{}", "trunk_acc_x"),
        ("Lumbar {}", "trunk_acc_x"),
        ("right_thigh_{}", "right_thigh_acc_x"),
        ("pocket.{}", "thigh_acc_x"),
    ],
)
def test_a_name_states_the_place(tmp_path, name, channel):
    block = walk("imu", 8)[1]
    table = np.column_stack([block.times_s, block.values[:, :6]])
    header = ",".join(["time [s]", *(name.format(each) for each in BARE)])
    np.savetxt(path := tmp_path / "walk.csv", table, "%.4f", ",", header=header, comments="")
    assert next(iter(open_recording(path).channels)).split()[0] == channel


def test_a_sensor_nearer_the_ground_wins():
    block = walk("imu,force", 10)[1]
    columns = {
        "time [s]": block.times_s,
        "force": block.values[:, block.channels.index("left_force [N]")],
    }
    thigh = {f"left_thigh_{name}": np.sin(block.times_s + n) for n, name in enumerate(BARE)}
    assert only(detect(columns), "stride") and detect(columns | thigh) == detect(columns)


@pytest.mark.parametrize(("acc", "gyr"), [(1, 1), (9.80665, 1), (1, 57.2958), (9.80665, 57.2958)])
@pytest.mark.parametrize("record", [BACK, "smk-stroke/pp05_back.csv.gz", WORN["thigh"]])
def test_the_units_of_a_gentle_signal_are_found(data, record, acc, gyr):
    block = bare(data / record)
    scaled = Block(BARE, block.values / np.repeat([acc, gyr], 3), block.times_s)
    expected, found = (
        only(e, "heel_strike") for e in (events_of(block), detect(columns_of(scaled)))
    )
    assert len(expected) > 3
    assert [e.time_s for e in found] == pytest.approx([e.time_s for e in expected], abs=0.002)


@pytest.mark.parametrize("gravity", [9.81, 1, 1000, 4096])
def test_an_accelerometer_alone_streams_in_any_unit(gravity):
    walker, block = walk("imu", 20)
    rows = zip(block.times_s, block.values[:, :3] * gravity / 9.81, strict=True)
    text = "".join(
        f"t_ms:{1000 * t:.0f},ax:{x:.3f},ay:{y:.3f},az:{z:.3f}\n" for t, (x, y, z) in rows
    )
    events = streamed(text.encode())[0]
    assert not only(events, "sensor_fault")
    assert share_found(walker.steps("left", 19).strikes_s[1:], times(events, side=None), 0.05) == 1


def test_a_wrist_gives_a_remark_and_no_events(data):
    rng, arms = np.random.default_rng(1), by_markers(load_sets(data, "geneva-arms")[::3])
    hints, remarked, stepping = Hints(100, units={"acc": "m/s2", "gyr": "deg/s"}), [], []
    for example in (example for each in arms for example in simulated(each, rng)):
        remarks, columns = [], dict(zip(BARE, example.signal.T, strict=True))
        events = detect(columns, hints=hints, on_remark=remarks.append)
        assert any("--placement" in remark.text for remark in remarks)
        remarked.append(any("on a wrist, so it gives no events" in r.text for r in remarks))
        stepping.append(len(only(events, "heel_strike")) > 2)
    # An arm that hardly swings shows no walk at all, and now and then one passes for a thigh.
    assert len(remarked) > 30 and np.mean(remarked) > 0.7 and np.mean(stepping) <= 0.1


def test_a_wrist_that_is_named_is_refused():
    with pytest.raises(StreamgaitError, match="worn on the wrist"):
        detect({f"wrist_{name}": np.zeros(200) for name in BARE}, rate_hz=100)


def test_a_gap_on_the_trunk_breaks_both_feet(data):
    block = bare(data / BACK)
    lost_s = np.median(times(events_of(block))[2:5])
    block.values[(block.times_s > lost_s + 0.2) & (block.times_s < lost_s + 0.4)] = np.nan
    events = events_of(block)
    (gap,) = only(events, "gap")
    assert len(strides := only(events, "stride")) > 15
    assert not any(s.time_s - s.stride_s < gap.time_s < s.time_s for s in strides)


def test_the_trunk_leaves_a_foot_with_its_own_sensor_to_that(data):
    back, foot = (bare(data / f"smk-stroke/pp04_{place}.csv.gz") for place in ("back", "foot"))
    names = [*(f"back_{name}" for name in BARE), *(f"left_{name}" for name in BARE)]
    both = events_of(Block(names, np.hstack([back.values, foot.values]), back.times_s))
    assert times(both).tolist() == times(events_of(foot), side=None).tolist()
    assert abs(len(times(both, side="right")) - len(times(both))) <= 2


def test_a_model_of_the_first_method_refuses_the_trunk(data):
    with pytest.raises(StreamgaitError, match="knows only feet and shanks, not the trunk"):
        detect(data / BACK, model="imu-v1")


@pytest.mark.parametrize("activity", ["sitting", "lying-side", "rowing", "cycling-upright"])
def test_no_walk_is_seen_where_there_is_none(data, activity):
    events = [e for path in data.glob(f"dsa/*_{activity}.csv.gz") for e in detect(path)]
    assert len(only(events, "heel_strike")) <= 1 and not only(events, "bout")


@pytest.mark.parametrize("model", ["insole", "markers", "toe"])
def test_running(data, model):
    found = [(each.labels, each.events(model)) for each in load_sets(data, "rbds-running")[::5]]
    assert all(score(found, kind, 0.05).f1 > 0.99 for kind in ("heel_strike", "toe_off"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda arrays: {"stack_1": arrays["stack_1"][:-1]},
        lambda arrays: {"stack_2": arrays["stack_2"][:, :-2]},
        lambda arrays: {"stack_3": arrays["stack_3"][:, :-1]},
        lambda arrays: {"stack_0": np.zeros((33, 4096))},
    ],
)
def test_a_network_of_another_shape_is_refused(spoil):
    model = load_model("imu")
    with pytest.raises(StreamgaitError, match="damaged"):
        Engine(model=replace(model, arrays={**model.arrays, **spoil(model.arrays)}))
