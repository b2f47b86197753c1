import numpy as np
import pytest

from streamgait import Engine, detect, summarise
from tests.support import events_of, imu_alone, only, walk

STRIDE_M = 1.32
"""The synthetic walker's stride length."""


def lengths_m(events):
    return [stride.length_m for stride in only(events, "stride") if 3 < stride.time_s < 29]


@pytest.mark.parametrize(("sensors", "error_m"), [("markers", 0.025), ("imu", 0.04)])
def test_strides_have_a_length_and_a_speed(sensors, error_m):
    events = events_of(walk(sensors, rate_hz=200)[1])
    assert lengths_m(events) == pytest.approx([STRIDE_M] * 48, abs=error_m)
    stride = only(events, "stride")[20]
    assert stride.speed_m_s == pytest.approx(stride.length_m / stride.stride_s, abs=0.002)
    left = summarise(events)[0]
    assert left.speed_m_s == pytest.approx(1.2, abs=0.04)
    assert left.distance_m == pytest.approx(len(only(events, "stride", "left")) * STRIDE_M, 0.02)


def test_a_treadmills_belt_is_added():
    _, block = walk("markers")
    overground_m = lengths_m(events_of(block))
    block.values[:, ::3] -= 1200 * block.times_s[:, None]
    assert lengths_m(events_of(block)) == pytest.approx(overground_m, abs=0.02)


def test_an_imus_stride_waits_for_foot_flat_and_a_flush_releases_it():
    _, block = walk("imu")
    whole = events_of(block)
    stride = only(whole, "stride", "left")[10]
    assert 0.2 < stride.detected_s - stride.time_s < 0.5
    engine = Engine()
    pushed = engine.push(block[: round(100 * stride.time_s) + 15])
    assert only(pushed, "heel_strike", "left")[-1].time_s == stride.time_s
    assert only(pushed, "stride", "left")[-1].stride == stride.stride - 1
    (last,) = only(engine.flush(), "stride")
    assert (last.stride, last.stride_s, last.length_m) == (stride.stride, stride.stride_s, None)
    assert engine.flush() == []


def test_force_gives_no_length():
    events = events_of(walk()[1])
    assert set(lengths_m(events)) == {None} and summarise(events)[0].distance_m is None


def test_a_shank_gives_no_length_and_its_strides_do_not_wait(data):
    strides = only(detect(data / "tripod/LS.csv"), "stride")[5:]
    assert len(strides) > 100 and {stride.length_m for stride in strides} == {None}
    assert np.median([stride.detected_s - stride.time_s for stride in strides]) < 0.15


def test_real_imus_agree_with_the_markers(data):
    errors_m = [
        estimate.length_m - marker.length_m
        for path in sorted(data.glob("geronimo/*.gz"))
        for estimates in [only(imu_alone(path), "stride")]
        for marker in only(detect(path, model="markers"), "stride")
        for estimate in estimates
        if estimate.side == marker.side and abs(estimate.time_s - marker.time_s) < 0.2
        if estimate.length_m and marker.length_m
    ]
    assert len(errors_m) > 30 and 0.005 < np.mean(np.abs(errors_m)) < 0.04
