import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from streamgait import Analysis, Block, Engine, Mtc, detect, load_model
from streamgait.analysis.forecast import build_forecaster
from streamgait.analysis.toe_cycle import MARGIN_S, cycle_features
from streamgait.models import bundled_models
from tests.support import events_of, only, walk

FORECASTERS = [name for name in bundled_models() if load_model(name).sensor == "clearance"]


def errors_mm(walker, events):
    steps = walker.steps("left", 30)
    found = [event for event in only(events, "mtc", "left") if event.time_s > 3]
    swings = np.searchsorted(steps.toe_offs_s, [event.time_s for event in found]) - 1
    assert len(found) > 21
    return np.abs([event.mtc_mm for event in found] - steps.clearances_mm[swings])


@pytest.mark.parametrize(
    ("sensors", "model"), [("markers", "markers"), ("markers", "toe"), ("force,markers", "insole")]
)
def test_a_marker_gives_the_true_clearance(sensors, model):
    walker, block = walk(sensors, rate_hz=200)
    assert errors_mm(walker, events_of(block, model=model)).max() < 0.3


@pytest.mark.parametrize("offset_mm", [None, (140, 40)])
def test_an_imu_at_any_angle_estimates_it(offset_mm):
    walker, block = walk("imu", rate_hz=200)
    block.values[:] = (
        Rotation.random(None, 3).apply(block.values.reshape(-1, 3)).reshape(len(block), -1)
    )
    events = events_of(block, analysis=Analysis(toe_offset_mm=offset_mm))
    assert {event.method for event in only(events, "mtc")} == {"imu"}
    assert errors_mm(walker, events).mean() < 1.5


def test_a_swing_without_a_minimum_or_with_a_gap_over_it_is_null():
    walker, block = walk("markers")
    steps, before = walker.steps("left", 30), only(events_of(block), "mtc", "left")
    lift, land = (round(time_s * 100) for time_s in (steps.toe_offs_s[5], steps.strikes_s[6]))
    block.values[lift : land - 3, 2] = np.linspace(
        block.values[lift, 2], block.values[land - 3, 2], land - 3 - lift
    )
    lowest = round(before[12].time_s * 100)
    block.values[lowest - 4 : lowest + 4, :3] = np.nan
    after = only(events_of(block), "mtc", "left")
    nulls_s = [event.time_s for event in after if event.mtc_mm is None]
    assert len(after) == len(before)
    assert nulls_s == pytest.approx([steps.strikes_s[6], before[12].time_s + 0.2], abs=0.06)


def test_a_shank_gets_no_made_up_clearance(data):
    estimates = only(detect(data / "tripod/LS.csv"), "mtc")
    assert len(estimates) > 100 and sum(event.mtc_mm is not None for event in estimates) <= 3


def test_force_alone_has_none_and_says_so():
    engine = Engine()
    assert not only(engine.push(walk()[1]), "mtc")
    assert any("no toe clearance" in note for note in engine.notes)


def test_clearances_are_numbered_as_their_strides():
    events = events_of(walk("markers")[1])
    strides = {stride.stride: stride for stride in only(events, "stride", "left")}
    swings = [event for event in only(events, "mtc", "left") if event.stride]
    assert len(swings) == len(strides)
    assert all(0 < strides[e.stride].time_s - e.time_s < strides[e.stride].swing_s for e in swings)


@pytest.mark.parametrize("name", FORECASTERS)
@pytest.mark.parametrize("sensors", ["markers", "imu"])
def test_a_forecast_uses_nothing_from_later_strides(name, sensors):
    _, block = walk(sensors)
    other = Block(
        block.channels, np.vstack([block.values[:1500], 1.3 * block.values[1500:]]), block.times_s
    )
    events = events_of(block, model=name)
    first, second = only(events, "mtc_forecast"), only(events_of(other, model=name), "mtc_forecast")
    earlier = [forecast for forecast in first if forecast.detected_s < 15]
    assert len(earlier) > 90 and second[: len(earlier)] == earlier and second != first
    happened_s = {(event.side, event.stride): event.time_s for event in only(events, "mtc")}
    assert all(f.detected_s < happened_s.get((f.side, f.stride), np.inf) for f in first)
    assert [forecast.k for forecast in first] == [1, 2, 3, 4, 5] * (len(first) // 5)


def forecasts_after(heights_mm, method="marker", low_mm=10.0):
    forecaster = build_forecaster(load_model("clearance"), low_mm)
    return [
        forecaster.observe(Mtc("d", "left", n, n, n, mm, method)) for n, mm in enumerate(heights_mm)
    ][-1]


def test_it_learns_the_walkers_level_and_scatter():
    noise = np.random.default_rng(0).normal(size=60)
    steady, erratic = forecasts_after(30 + noise)[0], forecasts_after(12 + 5 * noise)[0]
    assert steady.mtc_mm == pytest.approx(30, abs=1.5) and erratic.mtc_mm == pytest.approx(
        12, abs=5
    )
    assert erratic.high_mm - erratic.low_mm > 3 * (steady.high_mm - steady.low_mm)
    assert steady.p_below < 0.01 < erratic.p_below


def test_the_interval_shows_an_imus_error():
    marker, imu = (forecasts_after([15, 16, 14, 15], method)[0] for method in ("marker", "imu"))
    assert imu.high_mm - imu.low_mm > 3 * (marker.high_mm - marker.low_mm)


@given(st.lists(st.floats(-20, 150), min_size=1, max_size=40))
def test_interval_and_probability_agree(heights_mm):
    forecast = forecasts_after(heights_mm)[0]
    assert forecast.low_mm <= forecast.mtc_mm <= forecast.high_mm
    assert forecasts_after(heights_mm, low_mm=forecast.low_mm)[0].p_below == pytest.approx(
        0.05, abs=0.015
    )


def test_the_nine_features_of_a_known_cycle():
    times_s = np.arange(-MARGIN_S * 100, 100) / 100
    peaks = {0.04: 8, 0.14: -9, 0.24: 7, 0.36: -11, 0.48: 6}
    acceleration = sum(size * np.exp(-(((times_s - at) / 0.04) ** 2)) for at, size in peaks.items())
    features = cycle_features(acceleration, 0.4, 100.0)
    assert features[:5] == pytest.approx(list(peaks.values()), rel=0.12)
    assert features[5:] == pytest.approx([14, 24, 36, 48], abs=1)
