import numpy as np
import pytest

from streamgait import Block, detect
from streamgait.training.labelled import load_walk
from streamgait.training.scoring import score
from tests.support import assert_same_steps, events_of, only, share_found, times, walk

both_models = pytest.mark.parametrize("model", ["insole", "pant2014"])


@both_models
@pytest.mark.parametrize("rate_hz", [50, 100, 300, 2000])
def test_finds_the_strikes_at_any_rate(model, rate_hz):
    walker, block = walk(rate_hz=rate_hz)
    events = events_of(block, model=model)
    for side in ("left", "right"):
        steps = walker.steps(side, 28.5)
        assert share_found(steps.strikes_s[1:], times(events, side=side), 0.03) == 1
        assert share_found(times(events, side=side), walker.steps(side, 30).strikes_s, 0.03) == 1
        if model == "insole":
            assert share_found(steps.toe_offs_s, times(events, "toe_off", side), 0.03) == 1


@both_models
@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (3e4, -5e8), (0.01, 512)])
def test_gain_and_offset_change_nothing(model, gain, offset):
    _, block = walk()
    scaled = Block(block.channels, block.values * gain + offset, block.times_s)
    assert_same_steps(events_of(scaled, model=model), events_of(block, model=model))


@both_models
def test_drift_does_no_harm(model):
    walker, block = walk()
    block.values += (25 * block.times_s + 60 * np.sin(block.times_s / 3))[:, None]
    assert (
        share_found(
            walker.steps("left", 28).strikes_s[2:], times(events_of(block, model=model)), 0.03
        )
        == 1
    )


@both_models
def test_several_sensors_of_one_foot_are_summed(model):
    _, block = walk()
    total, share = block.values[:, 0], np.random.default_rng(0).random(len(block))
    parts = Block(
        ["left_force_1", "left_force_2"],
        np.column_stack([total * share, total * (1 - share)]),
        block.times_s,
    )
    assert_same_steps(
        events_of(parts, model=model),
        events_of(Block(["left_force"], total, block.times_s), model=model),
    )


TIMES_S = np.arange(12000) / 100
NOISE = np.random.default_rng(0).normal(size=len(TIMES_S))


@both_models
@pytest.mark.parametrize(
    "signal",
    [
        pytest.param(np.full(len(NOISE), 350.0), id="flat"),
        pytest.param(350 + 3 * NOISE, id="standing"),
        pytest.param(np.round(512 + 0.4 * NOISE), id="flicker"),
        pytest.param(NOISE.cumsum(), id="wander"),
        *(
            pytest.param(
                350 + 150 * np.sin(2 * np.pi * hz * TIMES_S) + 2 * NOISE, id=f"sway {hz} Hz"
            )
            for hz in (0.2, 0.5, 1)
        ),
    ],
)
def test_what_is_not_walking_gives_no_steps(model, signal):
    assert {
        event.type for event in events_of(Block(["left_force"], signal, TIMES_S), model=model)
    } <= {"sensor_fault"}


def test_a_stop_ends_the_steps_and_is_no_stride():
    _, block = walk(seconds=60)
    pause = (block.times_s > 20) & (block.times_s < 40)
    block.values[pause] = (350 + 40 * np.sin(TIMES_S * 2) + 2 * NOISE)[: pause.sum(), None]
    events = events_of(block)
    assert not [event for event in events if 20.5 < event.time_s < 39.9]
    assert max(stride.stride_s for stride in only(events, "stride")) < 1.3
    assert times(events).max() > 58


@pytest.mark.parametrize(
    ("dead", "reason"), [(np.nan, "dead"), (0.0, "stuck"), (NOISE[:2000], "silent")]
)
def test_a_dead_channel_is_named_once_and_the_other_foot_goes_on(dead, reason):
    _, block = walk()
    block.values[1000:, 1] = dead
    events = events_of(block)
    assert [(e.side, e.reason.partition(":")[0]) for e in only(events, "sensor_fault")] == [
        ("right", reason)
    ]
    assert times(events, side="right").max() < 10 and len(only(events, "stride", "left")) > 23


@both_models
def test_a_real_record_agrees_with_its_labels(data, model):
    """The bundled models saw this person, so this guards the code and claims no accuracy."""
    record = load_walk(data / "gaitndd/control1.hea")
    assert score([(record.labels, record.events(model))], "heel_strike", 0.05).f1 > 0.995


def test_other_hardware_agrees_with_its_force(data):
    table = np.loadtxt(data / "gaitpdb/SiCo03_01.txt")
    crossings_s = table[1:, 0][(table[1:, 17] >= 50) & (table[:-1, 17] < 50)]
    assert share_found(crossings_s, times(detect(data / "gaitpdb/SiCo03_01.txt")), 0.05) > 0.97


def test_real_faults_are_named(data):
    faults = only(detect(data / "gaitndd/als5"), "sensor_fault", "right")
    assert any(167 < fault.time_s < 185 for fault in faults)
    assert only(detect(data / "gaitndd/hunt13"), "gap")


def test_very_slow_real_walking_is_found(data):
    assert len(only(detect(data / "moticon/230927_102137.txt"), "heel_strike")) >= 19
