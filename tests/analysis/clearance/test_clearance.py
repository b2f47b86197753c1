import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from streamgait import Analysis, Block, Engine, Mtc, detect, load_model
from streamgait.analysis.clearance.forecast import build_forecaster
from streamgait.analysis.toe_cycle import MARGIN_S, cycle_features
from streamgait.models import bundled_models
from tests.support import events_of, imu_alone, only, walk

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


def turned(block):
    values = Rotation.random(None, 3).apply(block.values.reshape(-1, 3)).reshape(len(block), -1)
    return Block(block.channels, values, block.times_s)


@pytest.mark.parametrize("offset_mm", [(140, 40), (140, 40, 0)])
def test_an_imu_at_any_angle_estimates_it_for_a_given_point(offset_mm):
    walker, block = walk("imu", rate_hz=200)
    events = events_of(turned(block), analysis=Analysis(toe_offset_mm=offset_mm))
    assert {event.method for event in only(events, "mtc")} == {"imu"}
    assert errors_mm(walker, events).mean() < 3


def test_by_default_an_imu_gives_the_ball_of_the_foot():
    """The synthetic walker's toe is the shoe's tip, and its ball is 75 mm ahead of the sensor."""
    block = turned(walk("imu", rate_hz=200)[1])
    default, ball = (
        [e.mid_swing_mm for e in only(events_of(block, analysis=analysis), "mtc")[6:40]]
        for analysis in (Analysis(), Analysis(toe_offset_mm=(75, 40)))
    )
    assert default == pytest.approx(ball, abs=7)


def test_a_point_to_the_inside_is_mirrored_between_the_feet(data):
    def levels_mm(inwards_mm):
        analysis = Analysis(toe_offset_mm=(150, 0, inwards_mm))
        events = imu_alone(data / "geronimo/C06_walk01.csv.gz", analysis=analysis)
        swings = (only(events, "mtc", side) for side in ("left", "right"))
        return np.array([np.median([e.mtc_mm for e in own if e.mtc_mm]) for own in swings])

    left, right = levels_mm(60) - levels_mm(-60)
    assert left * right > 0


def test_real_imus_follow_the_marker_and_stay_above_the_floor(data):
    errors, minima = [], 0
    for path in sorted(data.glob("geronimo/*.gz")):
        estimates = [e for e in only(imu_alone(path), "mtc") if e.mtc_mm is not None]
        assert all(e.mtc_mm > 0 and e.sd_mm for e in estimates)
        for marker in only(detect(path, model="markers"), "mtc"):
            minima += marker.mtc_mm is not None
            errors += [
                e.mtc_mm - marker.mtc_mm
                for e in estimates
                if marker.mtc_mm and e.side == marker.side and abs(e.time_s - marker.time_s) < 0.3
            ]
    assert len(errors) > 0.9 * minima > 50
    assert 1 < np.sqrt(np.mean(np.square(errors))) < 8.5


def test_the_change_is_against_the_foots_own_level():
    swings = [e for e in only(events_of(walk("markers")[1]), "mtc", "left") if e.mtc_mm]
    heights_mm = [swing.mtc_mm for swing in swings]
    assert [swing.change_mm is None for swing in swings[:4]] == [True, True, True, False]
    level_mm = np.median(heights_mm[5:20])
    assert swings[20].change_mm == pytest.approx(heights_mm[20] - level_mm, abs=0.01)


@pytest.mark.parametrize("pattern", ["nikonpic/*_stairs*.gz", "rbds-running/*.gz"])
def test_stairs_and_running_have_none(data, pattern):
    swings = [e for path in sorted(data.glob(pattern))[:4] for e in only(detect(path), "mtc")]
    assert len(swings) > 8 and sum(e.mtc_mm is not None for e in swings) < 0.25 * len(swings)


def test_a_turn_has_none():
    walker, block = walk("markers")
    steps = walker.steps("left", 30)
    at = round(50 * (steps.strikes_s[10] + steps.toe_offs_s[10]))
    pivot = block.values[at, :2].copy()
    for columns in (slice(0, 2), slice(3, 5)):
        block.values[at:, columns] = pivot + (block.values[at:, columns] - pivot) @ [
            [0, 1],
            [-1, 0],
        ]
    swings = only(events_of(block), "mtc", "left")[2:]
    nulls_s = [swing.time_s for swing in swings if swing.mid_swing_mm is None]
    assert nulls_s == pytest.approx([steps.strikes_s[11]], abs=0.05)


def test_a_shuffling_gait_has_a_height_in_mid_swing(data):
    events = [event for path in data.glob("parkinson-c3d/*.c3d") for event in detect(path)]
    swings = only(events, "mtc")
    assert sum(swing.mid_swing_mm is not None for swing in swings) > 0.9 * len(swings) > 40
    assert sum(swing.mtc_mm is not None for swing in swings) < 0.2 * len(swings)
    assert "mid_swing" in {forecast.measure for forecast in only(events, "mtc_forecast")}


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


def test_one_high_step_widens_the_interval_but_hardly_moves_the_forecast():
    usual_mm = [*(15 + np.random.default_rng(0).normal(size=30))]
    before, after = forecasts_after(usual_mm)[0], forecasts_after([*usual_mm, 120])[0]
    assert after.mtc_mm - before.mtc_mm < 3
    assert after.high_mm - after.low_mm > 3 * (before.high_mm - before.low_mm)


def test_mid_swing_is_forecast_while_minima_are_rare():
    forecaster = build_forecaster(load_model("clearance"), None)
    forecasts = [
        forecaster.observe(Mtc("d", "left", n, n, n, mtc_mm, "marker", 30.0))[0]
        for n, mtc_mm in enumerate([15.0] * 10 + [None] * 10 + [15.0] * 10)
    ]
    assert [forecasts[n].measure for n in (9, 12, 19, 29)] == ["mtc", "mtc", "mid_swing", "mtc"]
    assert [forecasts[n].mtc_mm for n in (19, 29)] == pytest.approx([30, 15], abs=1.5)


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
