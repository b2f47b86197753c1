import csv

import numpy as np
import pytest

from streamgait import Block, Hints, detect, open_recording
from streamgait.channels import parse_channel
from tests.support import only, times

FEET, LEFT = {"left", "right"}, {"left"}
IMU_SI, IMU_G, INSOLE_IMU = (
    {"acc": "m/s2", "gyr": "rad/s"},
    {"acc": "g", "gyr": "deg/s"},
    {"force": "N", "acc": "g"},
)
MM, M = {"toe": "mm", "heel": "mm"}, {"toe": "m", "heel": "m"}
CLUSTERS = Hints(channels={"left_toe": "LFT1", "right_toe": "RFT1"})


@pytest.mark.parametrize(
    ("pattern", "hints", "rates_hz", "sides", "units", "up"),
    [
        ("gaitndd/*.hea", None, [300], FEET, {"force": ""}, ""),
        ("gaitpdb/*_*.txt", None, [100], FEET, {"force": "N"}, ""),
        ("moticon/*", None, [100], FEET, INSOLE_IMU | {"gyr": "deg/s"}, ""),
        ("loadsol/roll*", None, [200], {"right"}, INSOLE_IMU | {"gyr": "rad/s"}, ""),
        ("loadsol/test*", None, [200], FEET, INSOLE_IMU | {"gyr": "rad/s"}, ""),
        ("voisard/*_lf.txt", None, [100], LEFT, IMU_SI, ""),
        ("voisard/*_rf.txt", None, [100], {"right"}, IMU_SI, ""),
        ("gaitmap/imu*", Hints(204.8), [204.8], FEET, {"acc": "m/s2", "gyr": "deg/s"}, ""),
        ("gaitmap/mocap*", Hints(100), [100], FEET, MM, "z"),
        ("tripod/L?.csv", None, [128], LEFT, IMU_G, ""),
        ("tripod/RF.csv", None, [128], {"right"}, IMU_G, ""),
        ("ngimu/*", None, [400], {None}, IMU_G, ""),
        ("geneva/*", None, [100], FEET, MM, "z"),
        ("biomechzoo/*", None, [100], FEET, MM | {"knee_angle": "deg"}, "z"),
        ("parkinson-c3d/*", None, [150], FEET, MM, "y"),
        ("treadmill-c3d/WBDS*", None, [150], FEET, MM, "y"),
        ("treadmill-c3d/caren*", None, [100], FEET, MM, "z"),
        ("c3d-formats/*", CLUSTERS, [50], FEET, {"toe": "mm"}, "z"),
        ("wood202?/*", None, [100], FEET, M, "z"),
        ("gaitphase/*", Hints(200), [200], FEET, M, "z"),
        ("trc/*", None, [100], FEET, MM, "y"),
        ("toe-targets/*", Hints(100, {"left_toe": "X,Y,Z"}), [100], LEFT, {"toe": "m"}, "z"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_rate_units_and_channels(data, pattern, hints, rates_hz, sides, units, up):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        recording = open_recording(path, hints)
        channels = {parse_channel(name): column for name, column in recording.channels.items()}
        assert [recording.rate_hz] == pytest.approx(rates_hz, rel=0.005), path
        assert {(c.side, c.role, c.unit) for c in channels} >= {
            (s, *unit) for s in sides for unit in units.items()
        }
        assert {c.side for c in channels} == sides
        assert all(
            column.split(" [")[0][-1].lower() == up
            for c, column in channels.items()
            if c.quantity == "toe_z"
        )
        assert sum(map(len, recording.blocks())) > 80


def whole(path, hints=None):
    return Block.join(list(open_recording(path, hints).blocks()))


def test_values_are_the_files_own(data):
    assert (
        whole(data / "gaitpdb/SiCo01_01.txt").values
        == np.loadtxt(data / "gaitpdb/SiCo01_01.txt")[:, 17:]
    ).all()
    packets = np.loadtxt(data / "voisard/17-2_rf.txt", skiprows=2)
    assert whole(data / "voisard/17-2_rf.txt").times_s == pytest.approx(
        (packets[:, 0] - packets[0, 0]) / 100
    )
    toe = whole(data / "toe-targets/PreTest_LMTC_c3d.txt", Hints(100, {"left_toe": "X,Y,Z"})).values
    assert np.isnan(toe[122]).all() and np.nanmax(np.abs(toe)) < 1


def test_agora_through_the_array_api(data):
    for path in sorted(data.glob("agora/*.npz")):
        with np.load(path) as arrays:
            swings = np.count_nonzero(np.diff(arrays["labels"] == 3)) / 2
            assert len(only(detect(arrays), "heel_strike")) == pytest.approx(swings, rel=0.15)


def test_the_six_c3d_formats_agree(data):
    first, *others = (whole(path, CLUSTERS).values for path in sorted(data.glob("c3d-formats/*")))
    assert len(others) == 5 and np.isfinite(first).mean() > 0.5
    for values in others:
        np.testing.assert_allclose(values, first, atol=0.5)


def test_stored_events_are_labels(data):
    with (data / "c3d-events.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["source"].startswith("file:")]
    for name in {row["file"] for row in rows}:
        labels = open_recording(data / name).labels
        own = [row for row in rows if row["file"] == name]
        assert sum(map(len, labels.times_s.values())) == len(own)
        assert all(
            np.abs(labels.of(r["event"], r["side"]) - float(r["time_s"])).min() < 0.001 for r in own
        )


def test_dropouts_become_gaps_and_not_steps(data):
    moticon = detect(data / "moticon/230927_102114.txt")
    assert only(moticon, "gap", "left")[0].time_s == 0 and times(moticon).min() > 2.5
    loadsol = detect(data / "loadsol/test_pointe_1.txt")
    standing = [event for event in loadsol if 25 < event.time_s < 60]
    assert len(standing) > 20 and {event.type for event in standing} == {"gap"}
