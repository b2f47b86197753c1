"""Strike forecasts and the phase, by the signal and by the contacts."""

import copy
import pickle

import numpy as np
import pytest

from streamgait import Analysis, Block, Engine, StreamgaitError, detect, open_recording
from streamgait.analysis.prediction.rhythm import ForecastTally
from streamgait.events import HeelStrike, StrikeForecast
from streamgait.training.fit.prediction import OUTPUTS, loss_gradient, targets_of
from tests.support import events_of, only, times, walk

SENSORS = [
    ("insole", "force"),
    ("imu", "imu"),
    ("acc", "imu"),
    ("markers", "markers"),
    ("toe", "markers"),
]
RECORDS = ["gaitndd/control3", "voisard/17-2_lf.txt", "voisard-back/v13_2.csv.gz"]


def phase_of(events, side):
    return np.array([(e.time_s, e.percent) for e in only(events, "phase", side)]).T


@pytest.mark.parametrize("ahead_ms", [0, 60, 200])
@pytest.mark.parametrize(("model", "sensors"), SENSORS)
def test_each_swing_has_one_forecast_about_as_early_as_asked(model, sensors, ahead_ms):
    events = events_of(walk(sensors)[1], model=model, analysis=Analysis(ahead_ms=ahead_ms))
    strikes_s = times(events)[3:]
    forecasts = [
        e for e in only(events, "strike_forecast", "left") if e.strike_s > strikes_s[0] - 0.3
    ]
    assert len(strikes_s) > 20 and len(forecasts) - len(strikes_s) in (0, 1)
    said_s = np.array([e.strike_s for e in forecasts])
    assert np.abs(said_s[: len(strikes_s)] - strikes_s).mean() < 0.025 + ahead_ms / 2e4
    leads_ms = 1000 * (said_s - [e.time_s for e in forecasts])
    assert np.median(leads_ms) == pytest.approx(ahead_ms, abs=12)
    assert all(e.low_s < e.strike_s < e.high_s and e.time_s == e.detected_s for e in forecasts)


@pytest.mark.parametrize(("model", "sensors"), SENSORS)
def test_the_options_add_events_and_change_none(model, sensors):
    block, analysis = walk(sensors)[1], Analysis(ahead_ms=50, phase_hz=20)
    events = events_of(block, model=model, analysis=analysis)
    others = [e for e in events if e.type not in ("phase", "strike_forecast")]
    assert others == events_of(block, model=model) and len(events) > len(others) + 1000


@pytest.mark.parametrize("phase_hz", [25, 333])
@pytest.mark.parametrize(("model", "sensors"), SENSORS)
def test_the_phase_follows_the_stride_without_a_jump(model, sensors, phase_hz):
    walker, block = walk(sensors)
    events = events_of(block, model=model, analysis=Analysis(phase_hz=phase_hz))
    (times_s, percents), strikes_s = phase_of(events, "left"), walker.steps("left", 32).strikes_s
    assert times_s[0] < 3 and np.diff(times_s) == pytest.approx(1 / phase_hz, abs=2e-6)
    assert (np.diff(percents) % 100).max() < 350 / phase_hz
    truth = 100 * np.interp(times_s, strikes_s, np.arange(len(strikes_s)))
    assert np.sqrt(np.mean(((percents - truth + 50) % 100 - 50) ** 2)) < 4


@pytest.mark.parametrize(("model", "sensors"), SENSORS)
def test_there_is_no_phase_or_forecast_while_nobody_walks(model, sensors):
    walker, block = walk(sensors, 40)
    stop = round(100 * (walker.steps("left", 20).strikes_s[-1] + 0.3))
    noise = np.random.default_rng(0).normal(0, 0.02, block.values[stop:].shape)
    block.values[stop:] = block.values[stop] + noise
    left = [at for at, name in enumerate(block.channels) if name.startswith("left")]
    engine = Engine(model=model, analysis=Analysis(ahead_ms=50, phase_hz=50))
    events = engine.push(
        Block([block.channels[at] for at in left], block.values[:, left], block.times_s)
    )
    for kind in ("phase", "strike_forecast"):
        assert stop / 100 - 1 < times(events, kind).max() < stop / 100 + 1.8
    assert engine.phases == {}


@pytest.mark.parametrize(("model", "sensors"), SENSORS)
def test_the_engine_tells_the_latest_phase_without_events(model, sensors):
    block = walk(sensors, 12, 128)[1]
    reported = events_of(block, model=model, analysis=Analysis(phase_hz=128))
    percents = {round(e.time_s * 128): e.percent for e in only(reported, "phase", "left")}
    engine, apart = Engine(model=model, analysis=Analysis(phase_hz=0)), []
    for row in range(len(block)):
        assert not only(engine.push(block[row : row + 1]), "phase")
        if row > 600 and row in percents:
            apart.append((engine.phases["left"] - percents[row] + 50) % 100 - 50)
    assert len(apart) > 800 and np.abs(apart).max() < 1.5


@pytest.mark.parametrize("record", RECORDS)
def test_real_walks_have_their_forecasts_and_a_smooth_phase(data, record):
    events = detect(data / record, analysis=Analysis(ahead_ms=100, phase_hz=50))
    strikes_s = times(events)
    said_s = np.array([e.strike_s for e in only(events, "strike_forecast", "left")])
    assert np.mean(np.abs(strikes_s[:, None] - said_s).min(axis=1) < 0.08) > 0.75
    times_s, percents = phase_of(events, "left")
    assert (np.diff(percents) % 100)[np.diff(times_s) < 0.03].max() < 10
    at_strikes = percents[np.abs(times_s[:, None] - strikes_s[2:]).argmin(axis=0)]
    assert np.median(np.abs((at_strikes + 50) % 100 - 50)) < 3


@pytest.mark.parametrize("pattern", ["*sitting*", "*lying*", "*cycling*"])
def test_other_activities_have_no_phase_and_hardly_a_forecast(data, pattern):
    paths = sorted((data / "dsa").glob(pattern))[:4]
    blocks = [Block.join(list(open_recording(path).blocks())) for path in paths]
    events = [e for b in blocks for e in events_of(b, analysis=Analysis(ahead_ms=50, phase_hz=10))]
    assert paths and not only(events, "phase") and len(only(events, "strike_forecast")) <= 1


def test_a_forecast_whose_strike_never_comes_is_counted_and_told():
    walker, block = walk(seconds=20)
    lift = round(100 * walker.steps("left", 12).toe_offs_s[-1]) + 10
    block.values[lift:, 0] = np.random.default_rng(0).normal(
        block.values[lift, 0], 0.1, 2000 - lift
    )
    engine, remarks = Engine(analysis=Analysis(ahead_ms=50)), []
    made = len(only(engine.push(block), "strike_forecast"))
    assert engine.strike_forecasts == (made, 1)
    detect(block, analysis=Analysis(ahead_ms=50), on_remark=remarks.append)
    assert f"1 of {made} strike forecasts had no strike" in [remark.text for remark in remarks]


def test_a_forecast_is_not_met_by_a_far_strike_or_by_the_other_foot():
    tally = ForecastTally()
    for forecast_s, side, strike_s in ((1, "left", 1.1), (2, "left", 2.4), (3, "right", 3.0)):
        tally.observe(StrikeForecast.made("", "left", forecast_s - 0.1, *[forecast_s] * 3))
        tally.observe(HeelStrike("", side, strike_s, strike_s, 1.0))
    assert (tally.made, tally.unmet(3.1), tally.unmet(5)) == (3, 1, 2)


@pytest.mark.parametrize("sensors", ["force", "imu"])
def test_copies_go_on_alike(sensors):
    block, engine = walk(sensors)[1], Engine(analysis=Analysis(ahead_ms=50, phase_hz=10))
    engine.push(block[:1234])
    copies = copy.deepcopy(engine), pickle.loads(pickle.dumps(engine))
    rest = engine.push(block[1234:])
    assert only(rest, "strike_forecast") and all(own.push(block[1234:]) == rest for own in copies)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: Analysis(ahead_ms=201), "0 to 200 ms"),
        (lambda: Analysis(ahead_ms=float("nan")), "0 to 200 ms"),
        (lambda: Analysis(phase_hz=-1), "up to 1000 Hz"),
        (lambda: Engine().phases, "phase_hz=0"),
        (lambda: Engine(model="pant2014", analysis=Analysis(ahead_ms=9)), "leave out --model"),
    ],
)
def test_wrong_calls_name_the_remedy(call, complaint):
    with pytest.raises(StreamgaitError, match=complaint):
        call()


def test_training_is_told_only_what_the_labels_know():
    known = np.arange(600) < 420
    targets = targets_of(np.array([101.0, 201.0, 301.0, 501.0]), known, 1.0)
    at = {index: targets[index // 2] for index in (51, 151, 191, 351, 411)}
    assert (at[151]["phase"], at[151]["pace"], at[191]["landing"]) == (0.5, 0, 10)
    assert [own["weight"].tolist() for own in at.values()] == [
        [1, 0],
        [1, 1],
        [1, 1],
        [1, 0],
        [0, 0],
    ]
    gradient = loss_gradient(np.zeros((300, 1, OUTPUTS), np.float32), targets[:, None])
    assert not gradient[411 // 2].any() and gradient[191 // 2, 0, :37].argmin() in (16, 17)
