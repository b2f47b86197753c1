"""The real exports of cases/files, each with no more than its fair options."""

import json

import numpy as np
import pytest

from streamgait import Block, Hints, StreamgaitError, detect, open_recording
from tests.support import only, times

G, SI = ("g", "deg/s"), ("m/s2", "deg/s")
PLATES = Hints(channels={"right_force": "ground_force_1_vy", "left_force": "ground_force_2_vy"})
# The units, the tolerance in seconds, any options, and the strikes that are known to be missed.
CASES = {
    "ximu_packet_counter.csv": (G, 0.1, Hints(256), ()),
    "opensim_title_GRF.mot": (("N",), 0.05, None, ()),
    "opensim_plates_first_contact.mot": (("N",), 0.05, None, ()),
    "opensim_treadmill.mot": (("N",), 0.05, PLATES, ()),
    "vicon_three_sections.csv": (("mm", "deg"), 0.08, None, ()),
    "vicon_rate_line.csv": (("mm",), 0.08, None, ()),
    "vicon_heel_toe_swapped.csv": (("mm",), 0.08, None, ()),
    "two_imus_a_foot.csv": (G, 0.1, None, ()),
    "hugadb_raw_counts.txt": (("16384/g", "~"), 0.1, Hints(58), ()),
    "flexsea_raw_counts.csv": (("8192/g", "~"), 0.1, None, ()),
    "pedar.asc": (("kPa",), 0.05, None, ()),
    "fscan_L.asf": (("N",), 0.08, None, ()),
    "stappone.csv": (("", "mm/s2", "17453.3/dps"), 0.05, None, (3.296,)),  # after standing
    "xsens_mt_no_gyro.txt": (("m/s2",), 0.1, None, ()),
    "trc_double_tabs.trc": (("mm",), 0.08, None, ()),
    "trc_toe_tip.trc": (("m",), 0.08, None, ()),
    "cmu_analog_rate.c3d": (("mm",), 0.08, None, ()),
    "bts_davis_met.c3d": (("mm",), 0.08, None, (2.5,)),  # The toe is hidden, which is a gap.
    "optitrack.c3d": (("mm",), 0.2, Hints(channels={"toe": "Foot_Marker1"}), (4.5,)),
}
READ_ONLY = {
    "xsens_dot_RUNNING.csv": SI,
    "shimmer_names_NOT_WALKING.txt": SI,
    "sensor_logger_folder": ("g", "rad/s"),
    "opencap_names_NOT_WALKING.trc": ("m",),
    "metamotion_left_ACC.csv": G,
}
REFUSED = {
    "theia_rotations.c3d": "rotations and no markers",
}
END_S = 0.15


@pytest.fixture(scope="module")
def expected(cases):
    return json.loads((cases / "files" / "expected.json").read_text())


def assert_read(recording, case, units):
    assert recording.rate_hz == pytest.approx(case["rate_hz"], rel=0.02)
    found = {name.partition("[")[2].rstrip("]") for name in recording.channels}
    assert {"~" if unit.startswith("~") else unit for unit in found} == set(units)


def test_every_case_is_here(expected):
    assert set(expected) == {*CASES, *READ_ONLY, *REFUSED}


@pytest.mark.parametrize("name", CASES)
def test_a_walk_gives_its_strikes(cases, expected, name):
    (units, tolerance_s, hints, missed), path = CASES[name], cases / "files" / name
    recording, events = open_recording(path, hints), detect(path, hints=hints)
    assert_read(recording, expected[name], units)
    end_s = Block.join(list(recording.blocks())).times_s[-1]
    sideless = name.startswith(("flexsea", "xsens_mt"))  # Only its source says which foot it is.
    known = {
        None if sideless or s == "unknown" else s: t for s, t in expected[name]["strikes_s"].items()
    }
    assert {event.side for event in only(events, "heel_strike")} == set(known)
    for side, strikes_s in known.items():
        errors_s = np.abs(times(events, side=side)[:, None] - strikes_s)
        due = [END_S < t < end_s - END_S and t not in missed for t in strikes_s]
        assert errors_s.min(axis=0)[due].max() <= tolerance_s
        assert (errors_s.min(axis=1) > tolerance_s).sum() <= 1  # The rule omits a closing step.


@pytest.mark.parametrize("name", READ_ONLY)
def test_a_file_is_read(cases, expected, name):
    assert_read(open_recording(cases / "files" / name), expected[name], READ_ONLY[name])
    if "NOT_WALKING" in name:
        assert not only(detect(cases / "files" / name), "heel_strike")


def test_a_sprinters_foot_gives_its_strides(cases):
    strides_s = [e.stride_s for e in only(detect(cases / "files/xsens_dot_RUNNING.csv"), "stride")]
    assert len(strides_s) >= 7 and max(strides_s) < 1.25 * min(strides_s)


def test_metamotions_listed_times_are_its_toe_offs(cases, expected):
    """Its rule took the push-off for the swing: each time is followed by a swing and an impact."""
    listed_s = np.array(expected["metamotion_left_ACC.csv"]["strikes_s"]["left"])
    events = detect(cases / "files" / "metamotion_left_ACC.csv")
    for kind, after_s in (("toe_off", 0.0), ("heel_strike", 0.4)):
        assert np.abs(times(events, kind)[:, None] - listed_s - after_s).min(axis=0).max() < 0.12


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_gives_the_true_reason(cases, name):
    with pytest.raises(StreamgaitError, match=REFUSED[name]):
        detect(cases / "files" / name)


@pytest.mark.parametrize("folder", ["nikonpic", "rbds-running"])
@pytest.mark.slow
def test_the_vertical_axis_from_toe_and_heel_alone(data, folder):
    """Stairs and running, with y up and names that promise nothing."""
    paths = sorted(data.glob(f"{folder}/*.csv.gz"))
    assert len(paths) > 50
    for path in paths:
        block = Block.join(list(open_recording(path).blocks()))
        columns, remarks = {"time [s]": block.times_s}, []
        for name, values in zip(block.channels, block.values.T, strict=True):
            if "force" not in name:
                columns[name.translate(str.maketrans("xyz", "zxy")).upper()] = values
        detect(columns, on_remark=remarks.append)
        assert any("y is up" in remark.text for remark in remarks), path
        assert not any("swapped" in remark.text for remark in remarks), path
