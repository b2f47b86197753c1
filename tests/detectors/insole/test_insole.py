from dataclasses import replace

import numpy as np
import pytest

from firmware_sim.walker import Walker
from streamgait import Block, detect, load_model
from streamgait.training.augment.force import adc_counts, divider, load_of, with_bounce
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import load_walk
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
    found_s = times(events_of(block, model=model))
    assert share_found(walker.steps("left", 28).strikes_s[2:], found_s, 0.03) == 1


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
    events = events_of(Block(["left_force"], signal, TIMES_S), model=model)
    assert {event.type for event in events} <= {"sensor_fault"}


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


def one_foot(signal, rate_hz, cuts=()):
    return events_of(Block(["left_force"], signal), cuts, rate_hz=rate_hz)


def left_force(rate_hz, stride_s=1.1, seconds=30):
    walker = Walker(rate_hz=rate_hz, stride_s=stride_s)
    return walker.steps("left", seconds - 2), walker.read(seconds).values[:, 0]


def switch(force, level=0.2):
    return (load_of(force) > level).astype(float)


def fsr(force):
    return adc_counts(divider(load_of(force), 0.05, 0.03), 10)


def edges_s(closed, rate_hz, direction):
    return (np.flatnonzero(np.diff(closed) == direction) + 0.5) / rate_hz


@pytest.mark.parametrize("stride_s", [0.8, 1.1, 2.0])
@pytest.mark.parametrize("rate_hz", [10, 50, 128, 300, 1000])
def test_a_switchs_events_are_its_edges(rate_hz, stride_s):
    closed = switch(left_force(rate_hz, stride_s)[1])
    events = one_foot(3.3 * closed + 0.1, rate_hz)
    assert {event.type for event in events} == {"heel_strike", "toe_off", "stride", "bout"}
    for kind, direction in (("heel_strike", 1), ("toe_off", -1)):
        truth_s = edges_s(closed, rate_hz, direction)
        assert share_found(truth_s[truth_s < 28][1:], times(events, kind), 0.005) == 1
        assert share_found(times(events, kind), truth_s, 0.005) == 1
    events = [event for event in events if event.type != "bout"]
    assert max(e.detected_s - e.time_s for e in events) <= load_model("insole").max_delay_s
    assert max(e.detected_s - e.time_s for e in events if e.time_s > 8) < 0.025 + 1.5 / rate_hz


@pytest.mark.parametrize("rate_hz", [100, 300, 1000])
def test_a_bouncing_switch_is_dated_at_its_first_touch(rate_hz):
    closed, rng = switch(left_force(rate_hz)[1]), np.random.default_rng(0)
    signal = with_bounce(closed, round(0.02 * rate_hz), rng)
    events, truth_s = one_foot(signal, rate_hz), edges_s(closed, rate_hz, 1)
    assert share_found(truth_s[1:-1], times(events), 0.015) == 1
    assert share_found(times(events), truth_s, 0.015) == 1
    assert one_foot(signal, rate_hz, rng.integers(len(signal), size=500)) == events


def test_a_switch_may_be_read_with_noise():
    closed = switch(left_force(100)[1])
    events = one_foot(np.round(20 + 1000 * closed + 2 * NOISE[:3000]), 100)
    for kind, direction in (("heel_strike", 1), ("toe_off", -1)):
        truth_s = edges_s(closed, 100, direction)
        assert share_found(truth_s[1:-1], times(events, kind), 0.05) == 1
        assert share_found(times(events, kind), truth_s, 0.05) == 1


def test_a_heel_switch_and_a_toe_switch_make_one_stance():
    closed = switch(left_force(100)[1])
    heel, toe = closed * np.roll(closed, -25), closed * np.roll(closed, 15)
    block = Block(["left_force_1", "left_force_2"], np.column_stack([heel, toe])[100:])
    assert_same_steps(events_of(block, rate_hz=100), one_foot(closed[100:], 100), 0.005)


def test_a_scuff_and_a_dip_of_a_switch_are_no_steps():
    closed = switch(left_force(100)[1])
    signal = closed.copy()
    strikes = np.flatnonzero(np.diff(closed) > 0)
    for strike in strikes[5:-1:3]:
        signal[strike - 25 : strike - 20], signal[strike + 25 : strike + 40] = 1, 0
    assert_same_steps(one_foot(signal, 100), one_foot(closed, 100))


def test_a_switch_keeps_its_walk_over_standing_and_a_hole():
    closed = switch(left_force(100)[1])
    at = np.flatnonzero(np.diff(closed) > 0)[10] + 20
    closed = np.insert(closed, at, np.ones(500))
    signal = closed.copy()
    signal[2500:2620] = np.nan
    events, truth_s = one_foot(signal, 100), edges_s(closed, 100, 1)
    seen_s = truth_s[(truth_s < 25) | (truth_s > 26.2)]
    assert share_found(seen_s[1:-1], times(events), 0.005) == 1
    assert share_found(times(events), seen_s, 0.005) == 1
    assert max(stride.stride_s for stride in only(events, "stride")) < 1.3


def test_a_short_hole_in_every_stance_costs_a_switch_no_strike():
    closed = switch(left_force(100)[1])
    signal = closed.copy()
    for strike in np.flatnonzero(np.diff(closed) > 0):
        signal[strike + 30 : strike + 38] = np.nan
    assert times(one_foot(signal, 100)) == pytest.approx(times(one_foot(closed, 100)))


@pytest.mark.parametrize("rate_hz", [20, 100, 1000])
@pytest.mark.parametrize("dwell_s", [0.02, 0.1])
def test_a_chattering_switch_gives_no_steps(rate_hz, dwell_s):
    flips = np.random.default_rng(0).random(120 * rate_hz) < min(1 / (dwell_s * rate_hz), 0.5)
    assert {event.type for event in one_foot(flips.cumsum() % 2, rate_hz)} <= {"sensor_fault"}


def test_random_edges_at_a_walks_pace_pass_for_hardly_a_step():
    """A stream's first stride is accepted, and random edges can make one by chance."""
    signals = (np.random.default_rng(0).random((20, 12_000)) < 0.02).cumsum(axis=1) % 2
    assert sum(len(times(one_foot(signal, 100))) for signal in signals) < 10  # of 2,400 edges


@pytest.mark.parametrize("rate_hz", [10, 100])
@pytest.mark.parametrize(("rest", "noise"), [(512, 0.2), (512, 0.3), (512.3, 0.2), (512.5, 0.1)])
def test_a_resting_converters_last_count_gives_no_steps(rate_hz, rest, noise):
    events = one_foot(np.round(rest + noise * NOISE), rate_hz)
    assert {event.type for event in events} <= {"sensor_fault"}


def test_chatter_ends_a_switchs_walk():
    signal = np.append(switch(left_force(100)[1]), NOISE[:3000] > 0)
    assert times(one_foot(signal, 100)).max() < 31


CHEAP = pytest.mark.parametrize(
    ("sense", "rate_hz"),
    [(switch, 100), (fsr, 100), (fsr, 20), (np.asarray, 20), (np.asarray, 10)],
)


@CHEAP
@pytest.mark.parametrize("stride_s", [0.87, 1.3])
def test_cheap_sensors_give_strikes_and_stance(sense, rate_hz, stride_s):
    steps, force = left_force(rate_hz, stride_s)
    events = one_foot(sense(force), rate_hz)
    assert {event.type for event in events} == {"heel_strike", "toe_off", "stride", "bout"}
    assert share_found(steps.strikes_s[1:], times(events), 0.08) == 1
    assert np.median([stride.stance_s for stride in only(events, "stride")]) == pytest.approx(
        np.median(steps.toe_offs_s - steps.strikes_s), abs=0.06
    )


@CHEAP
def test_cheap_sensors_are_found_by_the_second_strike_wherever_they_start(sense, rate_hz):
    steps, force = left_force(rate_hz)
    for start_s in np.arange(50, 62) / 10:
        found_s = start_s + times(one_foot(sense(force)[round(start_s * rate_hz) :], rate_hz))
        assert share_found(steps.strikes_s[steps.strikes_s > start_s][1:], found_s, 0.08) == 1


@CHEAP
def test_cheap_sensors_modelled_on_a_real_walk(data, sense, rate_hz):
    force_n = np.loadtxt(data / "gaitpdb/SiCo03_01.txt")[:, 17]
    found_s = times(one_foot(sense(force_n)[:: 100 // rate_hz], rate_hz))
    crossings_s = edges_s((force_n >= 50).astype(float), 100, 1)
    assert share_found(crossings_s, found_s, 0.1) > 0.97
    assert share_found(found_s, crossings_s, 0.1) > 0.99


def test_a_switchs_first_strike_is_reported_once_its_stance_makes_a_stride():
    walker, block = walk()
    closed = Block(["left_force"], block.values[:, 0] > 150, block.times_s)
    first, second = only(events_of(closed), "heel_strike")[:2]
    assert first.time_s == pytest.approx(walker.steps("left", 5).strikes_s[0], abs=0.03)
    assert first.detected_s < second.time_s


def humps(*parts, stride_s=1.3, seconds=20):
    """A force at 100 Hz with strikes at whole strides. A part is a start, an end and a height."""
    phase_s = np.arange(100 * seconds) / 100 % stride_s
    shapes = (
        height * np.sin(np.pi * np.clip((phase_s - start_s) / (end_s - start_s), 0, 1)) ** power
        for start_s, end_s, height, power in parts
    )
    force = 2700 + 1000 * sum(shapes) + 3 * NOISE[: len(phase_s)]
    return np.arange(1, seconds // stride_s) * stride_s, force


PADS = {
    "a ball far above the heel": [(0, 0.5, 0.3, 1), (0.3, 0.85, 1, 2)],
    "a deep dip between heel and ball": [(0, 0.42, 1, 1), (0.33, 0.8, 0.9, 1)],
    "a heel alone": [(0, 0.45, 1, 1)],
    "a ball alone": [(0, 0.85, 0.25, 1), (0.35, 0.85, 1, 2)],
}


@pytest.mark.parametrize("pads", PADS)
@pytest.mark.parametrize("stride_s", [1.3, 1.9])
def test_every_step_of_small_pads_is_one_strike(pads, stride_s):
    strikes_s, force = humps(*PADS[pads], stride_s=stride_s)
    found_s = times(one_foot(force, 100))
    assert share_found(strikes_s, found_s, 0.12) == 1
    assert share_found(found_s[found_s < strikes_s[-1] + 1], strikes_s, 0.12) == 1


def test_the_threshold_catches_the_steps_that_a_network_misses():
    model = load_model("insole")
    last = np.zeros_like(model.arrays["layer_2"])
    last[-1, 0] = 20  # It always answers that nothing has happened.
    blind = replace(model, arrays={**model.arrays, "layer_2": last})
    strikes_s, force = humps((0, 0.7, 1, 1))
    found_s = times(events_of(Block(["left_force"], force), rate_hz=100, model=blind))
    assert share_found(strikes_s, found_s, 0.03) == 1 and len(found_s) <= len(strikes_s) + 1


def test_a_stream_that_begins_in_a_swing_has_its_first_strike():
    strikes_s, force = humps((0, 0.7, 1, 1))
    assert times(one_foot(force[80:], 100))[0] == pytest.approx(strikes_s[0] - 0.8, abs=0.03)


def test_a_garbled_sample_at_rest_is_no_first_strike():
    force = 2700 + NOISE[:300]
    force[25] = 60_000
    assert not only(one_foot(force, 50), "heel_strike")


def test_a_push_off_after_quiet_standing_is_no_first_strike():
    steps, force = left_force(100)
    found_s = times(one_foot(np.append(600 + 2 * NOISE[:500], force), 100)) - 5
    assert found_s[0] == pytest.approx(steps.strikes_s[0], abs=0.03)


def test_real_fsrs_agree_with_their_labels(data):
    """The bundled model saw these people, so this guards the code and claims no accuracy."""
    walks = load_sets(data, "huang-fsr")
    outcomes = [(walk.labels, walk.events("insole")) for walk in walks]
    assert score(outcomes, "heel_strike", 0.25).f1 > 0.995
    poor = [
        w.name
        for w, o in zip(walks, outcomes, strict=True)
        if score([o], "heel_strike", 0.25).f1 < 0.9
    ]
    assert poor == ["N25_2kmh"]  # Its labels are wrong.
