"""One sample over several MQTT topics, with the messages handed in directly."""

import json

import pytest

from streamgait import Block, Engine, Hints
from streamgait.live.addresses import route_of
from streamgait.live.link import Route
from streamgait.live.router import Router
from tests.support import assert_same_steps, events_of, only, share_found, times, walk

AXES = [f"{role}_{axis}" for role in ("acc", "gyr") for axis in "xyz"]
IMU = Block(AXES, walk("imu", 12)[1].values[:, :6], walk("imu", 12)[1].times_s)
ROWS = list(zip(IMU.times_s.tolist(), IMU.values.tolist(), strict=True))


def published(messages, named=None, hints=None):
    router, events = Router(Engine, hints or Hints()), []
    router.listeners.append(events.extend)
    for time_s, topic, payload in messages:
        link = router.link(topic, route_of(topic, named), messages=True)
        link.process(json.dumps(payload).encode(), time_s)
    router.finish()
    return events


@pytest.mark.parametrize("named", [None, Route("shoe", named=True)])
@pytest.mark.parametrize("topic", ["shoe/sensor/{}_{}/state", "shoe/{}/{}", "shoe/mpu6050_{}{}"])
def test_a_topic_an_axis_with_a_measured_rate(topic, named):
    topics = [topic.format(*name.split("_")) for name in AXES] + ["shoe/temperature"]
    messages = [(t, *pair) for t, row in ROWS for pair in zip(topics, [*row, 24], strict=True)]
    events = published(messages, named)
    assert_same_steps(events, events_of(IMU), 0.002)
    assert {event.device for event in events} == {"shoe"}


def test_batches_on_two_topics():
    messages = [
        (
            start / 100,
            f"imu/{role}",
            {a: IMU.values[start : start + 20, at + n].tolist() for n, a in enumerate("xyz")},
        )
        for start in range(0, len(IMU), 20)
        for role, at in (("accel", 0), ("gyro", 3))
    ]
    assert_same_steps(published(messages, hints=Hints(100)), events_of(IMU))


def test_two_topics_at_their_own_rates_and_times():
    messages = [(t, "imu/gyro", {"t": t + 0.002, "gyr": row[3:]}) for t, row in ROWS]
    messages += [(t, "imu/accel", {"t": t, "acc": row[:3]}) for t, row in ROWS[::2]]
    events = published(sorted(messages, key=lambda message: message[0]))
    assert share_found(times(events_of(IMU), side=None), times(events, side=None), 0.02) == 1
    assert not only(events, "gap")


def test_two_boards_on_one_topic_are_lined_up():
    _, block = walk(seconds=12)
    messages = [
        (t, "shared", {"foot": side, "time_ms": round(1000 * t) + uptime_ms, "force": row[at]})
        for t, row in zip(block.times_s.tolist(), block.values.tolist(), strict=True)
        for at, (side, uptime_ms) in enumerate((("left", 900), ("right", 77_000)))
    ]
    assert_same_steps(published(messages), events_of(block), 0.011)


@pytest.mark.parametrize(
    ("topic", "route"),
    [
        ("lab/anna/left/heel", Route("lab/anna", "left", label="heel")),
        ("lab/anna/fsr/2", Route("lab/anna", label="fsr 2")),
        ("lab/anna/force", Route("lab/anna/force")),
        ("lab/a", Route("lab/a")),
        ("ward/bed/3", Route("ward/bed/3")),
        ("gait/heel/samples", Route("heel")),
    ],
)
def test_only_a_piece_of_a_sample_is_taken_off_a_devices_name(topic, route):
    assert route_of(topic) == route
