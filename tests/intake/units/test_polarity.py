import numpy as np
import pytest
import wfdb

from firmware_sim.walker import Walker
from streamgait.intake.units.polarity import Polarity, PolarityState

VERDICTS = {PolarityState.RISES, PolarityState.FALLS, PolarityState.DOUBT}
STRIDE_S = 1.1


def walk(rate_hz=100, seconds=40):
    block = Walker(rate_hz=rate_hz, stride_s=STRIDE_S).read(seconds)
    return block.times_s, block.values[:, 0] / 700


def divider(load, knee=0.2):
    load = np.maximum(load, 0)
    return load / (load + knee)


def play(times_s, force):
    """Run a `Polarity` as the intake does. Returns it, and the time and verdict of each call."""
    polarity, calls, now_s = Polarity(), [], 0.25
    while now_s <= times_s[-1] - times_s[0] and not polarity.confirmed:
        start, stop = np.searchsorted(times_s - times_s[0], [now_s - 8, now_s + 1e-4])
        polarity.consider(times_s[start:stop], np.ascontiguousarray(force[start:stop]))
        calls.append((now_s, polarity.state))
        now_s += 2 if polarity.state in VERDICTS else 0.25
    return polarity, calls


def verdicts(calls):
    return {state for _, state in calls} & VERDICTS


def first_s(calls, wanted):
    return next(at_s for at_s, state in calls if state is wanted)


@pytest.mark.parametrize("rate_hz", [20, 100, 300, 2000])
@pytest.mark.parametrize("sensor", [np.positive, divider])
@pytest.mark.parametrize(("sign", "state"), [(1, PolarityState.RISES), (-1, PolarityState.FALLS)])
def test_a_walk_is_judged_within_three_strides_and_then_confirmed(rate_hz, sensor, sign, state):
    times_s, load = walk(rate_hz)
    polarity, calls = play(times_s, sign * sensor(load))
    assert verdicts(calls) == {state}
    assert first_s(calls, state) <= 3 * STRIDE_S
    assert polarity.confirmed and not polarity.is_switch
    assert 19 * STRIDE_S <= calls[-1][0] <= 26 * STRIDE_S


def test_an_inverted_walk_is_suspect_within_a_stride():
    times_s, load = walk()
    assert first_s(play(times_s, -load)[1], PolarityState.SUSPECT) <= STRIDE_S


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (4095, -1e6)])
def test_gain_offset_and_the_clocks_origin_change_nothing(gain, offset):
    times_s, load = walk()
    assert play(times_s + 1.8e9, offset - gain * load)[1] == play(times_s, -load)[1]


@pytest.mark.parametrize(("sign", "state"), [(1, PolarityState.RISES), (-1, PolarityState.FALLS)])
def test_missing_samples_and_holes_are_borne(sign, state):
    times_s, load = walk(seconds=60)
    load[np.random.default_rng(0).random(len(load)) < 0.1] = np.nan
    kept = times_s % 7 < 6.2
    polarity, calls = play(times_s[kept], sign * load[kept])
    assert verdicts(calls) == {state} and polarity.confirmed


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize(("sign", "state"), [(1, PolarityState.RISES), (-1, PolarityState.DOUBT)])
def test_a_switch_is_judged_by_its_timing(noise, sign, state):
    times_s, load = walk()
    force = sign * (load > 0.2) + np.random.default_rng(0).normal(0, noise, len(load))
    polarity, calls = play(times_s, force)
    assert verdicts(calls) == {state}
    assert polarity.is_switch and polarity.confirmed


@pytest.mark.parametrize(("sign", "state"), [(1, PolarityState.RISES), (-1, PolarityState.FALLS)])
def test_regular_strides_overturn_a_false_start(sign, state):
    times_s, load = walk(seconds=60)
    force = sign * np.where(times_s < 4, 1 - load, load)
    polarity, calls = play(times_s, force)
    assert verdicts(calls) == {PolarityState.RISES, PolarityState.FALLS}
    assert polarity.state is state and polarity.confirmed
    assert 4 + 4 * STRIDE_S < first_s(calls, state) < 20


def test_a_verdict_outlasts_a_rest_which_confirms_nothing():
    times_s, load = walk()
    polarity, _ = play(times_s, np.where(times_s < 5, -load, 0))
    assert polarity.state is PolarityState.FALLS and not polarity.confirmed


STILL = {
    "constant": lambda t, noise: np.full(len(t), 0.1),
    "missing": lambda t, noise: np.full(len(t), np.nan),
    "noise": lambda t, noise: noise,
    "flicker": lambda t, noise: np.round(0.3 + 0.2 * noise),
    "drift": lambda t, noise: np.cumsum(noise),
    "slow sway": lambda t, noise: np.sin(2 * t) + 0.02 * noise,
    "sway at a stride's pace": lambda t, noise: np.sin(6 * t),
}


@pytest.mark.parametrize("rate_hz", [10, 100])
@pytest.mark.parametrize("kind", STILL)
def test_no_verdict_without_steps(kind, rate_hz):
    times_s = np.arange(120 * rate_hz) / rate_hz
    noise = np.random.default_rng(0).normal(size=len(times_s))
    assert not verdicts(play(times_s, STILL[kind](times_s, noise))[1])


@pytest.mark.parametrize(
    "times_s", [[], [0], [1, 1, 1], [3, 2, 1], [0, np.nan, 1], [0, 50, -50, 1], [0, 1, np.inf]]
)
def test_too_few_samples_or_a_broken_clock_show_nothing(times_s):
    polarity = Polarity()
    polarity.consider(np.array(times_s, float), np.arange(len(times_s), dtype=float))
    assert polarity.state not in VERDICTS


def test_no_gaitndd_record_is_turned_over_and_the_controls_inverted_are(data):
    for path in sorted(data.glob("gaitndd/*.hea")):
        for force in wfdb.rdrecord(str(path.with_suffix(""))).p_signal.T:
            times_s = np.arange(len(force)) / 300
            assert PolarityState.FALLS not in verdicts(play(times_s, force)[1]), path.name
            if path.stem.startswith("control"):
                assert play(times_s, -force)[0].state is PolarityState.FALLS, path.name


def test_gaitpdb_feet_and_heels_are_never_judged_the_wrong_way_up(data):
    for path in sorted(data.glob("gaitpdb/*_*.txt")):
        columns = np.loadtxt(path, max_rows=4000).T.copy()
        for force in columns[[1, 9, 17, 18]]:
            for reading in (force, divider(force / force.max())):
                assert PolarityState.FALLS not in verdicts(play(columns[0], reading)[1]), path.name
                assert PolarityState.RISES not in verdicts(play(columns[0], -reading)[1]), path.name


def test_noise_does_not_make_a_heel_switch_look_inverted():
    times_s = np.arange(4000) / 100
    force = (times_s % STRIDE_S < 0.4) + np.random.default_rng(0).normal(0, 0.02, len(times_s))
    assert verdicts(play(times_s, force)[1]) == {PolarityState.DOUBT}
