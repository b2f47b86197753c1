import numpy as np
import pytest

from streamgait import HeelStrike, ToeOff, detect, summarise
from streamgait.analysis.strides import StrideTimer
from streamgait.analysis.summary import dfa, steady, stride_series
from tests.support import events_of, only, walk


def test_phases_of_a_known_stride():
    timer, events = StrideTimer(), []
    script = [
        (HeelStrike, "left", 1.0),
        (ToeOff, "right", 1.1),
        (HeelStrike, "right", 1.55),
        (ToeOff, "left", 1.7),
        (HeelStrike, "left", 2.05),
    ]
    for kind, side, time_s in script:
        events += timer.observe(kind("d", side, time_s, time_s + 0.02, 1.0))
    (stride,) = events
    assert (stride.stride, stride.stride_s, stride.stance_s, stride.swing_s) == (1, 1.05, 0.7, 0.35)
    assert (stride.double_support_s, stride.step_s, stride.detected_s) == (0.25, 0.5, 2.07)


def test_what_a_model_cannot_know_is_null():
    strides = only(events_of(walk()[1], model="pant2014"), "stride")
    assert {(s.stance_s, s.swing_s, s.double_support_s) for s in strides} == {(None, None, None)}


def test_summary_of_the_synthetic_walker():
    walker, block = walk(seconds=120)
    left, _ = summarise(events_of(block))
    strides_s = np.diff(walker.steps("left", 120).strikes_s)
    assert left.stride.mean_s == pytest.approx(strides_s.mean(), abs=0.002)
    assert left.stride.sd_s == pytest.approx(strides_s.std(), abs=0.002)
    assert left.cadence_steps_per_min == pytest.approx(120 / strides_s.mean(), abs=0.2)
    assert left.stance.mean_s / left.stride.mean_s == pytest.approx(0.62, abs=0.01)


def test_pauses_and_turns_are_left_out():
    assert steady([1.0, 1.02, 0.98, 1.6, 1.01, 0.7, 1.08]).tolist() == [1, 1, 1, 0, 1, 0, 1]


@pytest.mark.parametrize("exponent", [0.5, 0.75, 1.0, 1.4])
def test_dfa_recovers_a_known_exponent(exponent):
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(2048)[1:]
    spectra = frequencies ** (0.5 - exponent) * np.exp(
        2j * np.pi * rng.random((12, len(frequencies)))
    )
    assert np.mean([dfa(np.fft.irfft(np.append(0, s))) for s in spectra]) == pytest.approx(
        exponent, abs=0.04
    )


def test_dfa_needs_a_series():
    assert dfa(np.arange(20.0)) is None and dfa(np.ones(200)) is None


def test_the_stride_series_matches_physionets(data):
    theirs = np.loadtxt(data / "gaitndd/control1.ts")
    ours = np.loadtxt(list(stride_series(detect(data / "gaitndd/control1"))))
    rows = np.abs(ours[:, :1] - theirs[:, 0]).argmin(axis=0)
    differences = np.nanmedian(np.abs(ours[rows] - theirs), axis=0)
    assert (differences[[0, 1, 2, 3, 4, 7, 8, 11]] < 0.015).all()
    assert (differences[[5, 6, 9, 10, 12]] < 1.5).all()


def test_no_stride_spans_a_missed_strike():
    timer, contacts = (
        StrideTimer(),
        [(HeelStrike, 0), (ToeOff, 0.6), (ToeOff, 1.6), (HeelStrike, 2)],
    )
    contacts += [(ToeOff, 2.6), (HeelStrike, 3)]
    strides = [s for kind, t in contacts for s in timer.observe(kind("", "left", t, t, 1))]
    assert [(stride.time_s, stride.stride_s) for stride in strides] == [(3, 1)]


def test_the_trunk_gives_a_stride_only_where_the_sides_alternate():
    timer, sides = StrideTimer(), ["left", "right", "left", "left", "right", "left", "right"]
    timer.expect(None)
    strikes = [HeelStrike("", side, at / 2, at / 2, 1) for at, side in enumerate(sides)]
    strides = [stride for strike in strikes for stride in timer.observe(strike)]
    assert [(stride.time_s, stride.stride_s) for stride in strides] == [(1, 1), (2.5, 1), (3, 1)]


def test_three_steps_of_the_other_foot_mean_a_missed_strike():
    timer, sides = StrideTimer(), ["left", "right", "right", "right", "left", "right", "left"]
    strikes = [HeelStrike("", side, at / 2, at / 2, 1) for at, side in enumerate(sides)]
    strides = [stride for strike in strikes for stride in timer.observe(strike)]
    assert [stride.time_s for stride in only(strides, "stride", "left")] == [3]
