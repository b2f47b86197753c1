"""The forms in which real devices sent real walks, through `streamgait run`."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from paho.mqtt import client as mqtt

from streamgait import Hints, StreamgaitError, detect
from streamgait.cli.main import build_parser
from streamgait.cli.options import hints_from
from tests.support import json_rows, share_found, streamed, times, wait_until

PACED = "rate_stated_100_really_74.txt"
MESSAGES = {
    "imu_unsigned_wrap.txt": "negative values .* wrap",
    "imu_gyro_8x_low.txt": "gyroscope's scale",
    "imu_in_g.txt": "acc is in g",
    "inverted_fsr_divider.txt": "falls under load, so it is turned over",
    "inverted_fsr_linear.txt": "falls under load, so it is turned over",
    "inverted_8_sensors_20hz.txt": "falls under load, so it is turned over",
    "switch_pullup.txt": "--invert",
    "force_2hz.txt": "2 Hz is too slow",
    "prints_only_under_load.txt": "samples stop in every swing",
    "phone_without_gravity.txt": "switch on .* gravity",
    "acc_only.txt": "an accelerometer alone",
}
ONLY_A_MESSAGE = {
    "imu_gyro_8x_low.txt",
    "switch_pullup.txt",
    "force_2hz.txt",
    "prints_only_under_load.txt",
    "phone_without_gravity.txt",
}


@pytest.fixture
def expected(cases):
    return json.loads((cases / "streams/expected.json").read_text())


def assert_true_walk(rows, truth):
    own = [row for row in rows if row["side"] != "right"]
    found_s = np.array([row["time_s"] for row in own if row["type"] == "heel_strike"])
    strikes_s = truth["heel_strikes_s"]
    assert share_found(strikes_s[3:], found_s, 0.1) >= 0.95
    later_s = found_s[(found_s > strikes_s[2] + 0.1) & (found_s < strikes_s[-1] + 0.1)]
    assert share_found(later_s, strikes_s, 0.1) == 1
    if truth["median_stance_s"]:
        stances_s = [row["stance_s"] for row in own if row["type"] == "stride" and row["stance_s"]]
        assert np.median(stances_s) == pytest.approx(truth["median_stance_s"], abs=0.06)
    if "a right foot" in truth["right_result"]:
        assert sum(row["type"] == "stride" for row in rows if row["side"] == "right") > 4
    if "no gap" in truth["right_result"]:
        assert "gap" not in {row["type"] for row in rows}


@pytest.mark.parametrize("share", range(4))
@pytest.mark.slow
def test_each_piped_case_gives_its_right_result(cases, expected, share):
    names = [name for name in expected if name.endswith(".txt") and name != PACED]
    assert len(names) > 40
    for name in names[share::4]:
        run = subprocess.run(
            [sys.executable, "-m", "streamgait", "run", "-", *expected[name]["options"]],
            input=(cases / "streams" / name).read_bytes(),
            capture_output=True,
        )
        assert re.search(MESSAGES.get(name, "receiving"), run.stderr.decode()), name
        if name not in ONLY_A_MESSAGE:
            assert run.returncode == 0, name
            assert_true_walk(json_rows(run.stdout), expected[name] | {"name": name})


@pytest.mark.slow
def test_each_case_gives_the_same_events_as_a_file_and_however_it_is_cut(cases, expected):
    for name in (name for name in expected if name.endswith(".txt")):
        path, options = cases / "streams" / name, expected[name]["options"]
        hints, data = (
            hints_from(build_parser().parse_args(["run", "-", *options])),
            path.read_bytes(),
        )
        events, _ = streamed(data, hints, device=path.stem)
        assert streamed(data, hints, range(0, len(data), 37), path.stem)[0] == events, name
        if events:
            assert detect(path, hints=hints) == events, name
        else:
            with pytest.raises(StreamgaitError, match=MESSAGES[name]):
                detect(path, hints=hints)


def at_their_times(schedule):
    start_s = time.monotonic()
    for time_s, item in schedule:
        time.sleep(max(start_s + time_s - time.monotonic(), 0))
        yield item


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pseudo-terminals")
@pytest.mark.slow
def test_a_paced_port_has_its_rate_measured_or_corrected(cases, expected, start):
    ptys = [os.openpty(), os.openpty()]
    stated, measured = (
        start("streamgait", "run", os.ttyname(port), *options)
        for (_, port), options in zip(ptys, (expected[PACED]["options"], []), strict=True)
    )
    assert stated.said("nothing has arrived") and measured.said("nothing has arrived")
    lines = (cases / "streams" / PACED).read_bytes().splitlines(keepends=True)
    for line in at_their_times((number / 74, line) for number, line in enumerate(lines)):
        for device, _ in ptys:
            os.write(device, line)
    assert stated.finish(signal.SIGINT) == measured.finish(signal.SIGINT) == 0
    for pair in ptys:
        list(map(os.close, pair))
    assert re.search(r"rate is 7[2-6](\.\d)? Hz, not the stated 100", stated.said("measured rate"))
    assert_true_walk(measured.events, expected[PACED])


@pytest.mark.parametrize(
    "name", ["topic_per_axis", "topic_per_fsr", "acc_and_gyr_topics", "two_boards_one_topic"]
)
@pytest.mark.slow
def test_a_sample_spread_over_topics_of_a_real_broker(cases, expected, start, broker, name):
    truth = expected[f"mqtt_{name}.tsv"]
    options = [option.replace("PORT", str(broker.port)) for option in truth["options"]]
    run = start("streamgait", "run", *options)
    run.said("listening to")
    sender = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    sender.connect("127.0.0.1", broker.port)
    sender.loop_start()
    rows = [
        line.split("\t") for line in (cases / f"streams/mqtt_{name}.tsv").read_text().splitlines()
    ]
    for topic, payload in at_their_times((float(row[0]), row[1:]) for row in rows):
        sent = sender.publish(topic, payload)
    sent.wait_for_publish()
    sender.disconnect()
    sender.loop_stop()
    wait_until(lambda: any(row["time_s"] > truth["heel_strikes_s"][-1] - 0.1 for row in run.events))
    assert run.finish(signal.SIGINT) == 0
    assert_true_walk(run.events, truth)
    assert len({row["device"] for row in run.events}) == 1


FIRST_TRIES = {
    "stand_20s_then_walk.txt": 0,
    "upright_heel_in_doubt.txt": 0,
    "finger_then_walk.txt": 0,
    "pullup_heel_muted.txt": 3,
    "pullup_finger_then_walk.txt": 3,
}
"""How many strides each may take to be turned over."""


@pytest.mark.parametrize(("name", "strides"), FIRST_TRIES.items())
def test_a_first_try_with_one_fsr_gives_its_strikes_and_no_warning(cases, name, strides):
    truth = json.loads((cases / "streams-2/expected.json").read_text())[name]
    events, remarks = streamed((cases / "streams-2" / name).read_bytes(), Hints(50))
    strikes_s, found_s = truth["heel_strikes_s"]["any"][strides:], times(events, side=None)
    assert share_found(strikes_s, found_s, 0.1) == 1
    assert share_found(found_s[found_s > strikes_s[0] - 0.1], strikes_s, 0.1) == 1
    assert not [remark for remark in remarks if remark.problem]
    assert bool(strides) == any("invert" in remark.text for remark in remarks)
