"""What the intake holds back, and how it keeps two clocks together."""

import numpy as np
import pytest

from streamgait import Hints
from streamgait.intake.columns import name_columns
from streamgait.intake.stream import Alignment
from streamgait.intake.units import force
from streamgait.intake.units.inference import MAX_HELD_S, UnitInference, Window
from streamgait.intake.units.polarity import Polarity, PolarityState
from streamgait.remarks import Remarks
from tests.support import said


def inferred(monkeypatch, state, seconds):
    """Each packet's blocks, and the remarks, for a force whose polarity is always `state`."""

    class FixedPolarity(Polarity):
        """A polarity that ignores the signal."""

        def consider(self, times_s, values):
            self.state = state

    monkeypatch.setattr(force, "Polarity", FixedPolarity)
    remarks, told = Remarks(), []
    remarks.follow(told.append)
    units = UnitInference(name_columns(["left_force"], Hints(), remarks, None), Hints(), remarks)
    packets = np.arange(100 * seconds).reshape(-1, 10) / 100
    return [units.add(times_s, np.ones((10, 1))) for times_s in packets], told


def test_a_check_that_never_decides_cannot_hold_samples_for_ever(monkeypatch):
    taken, _ = inferred(monkeypatch, PolarityState.SUSPECT, MAX_HELD_S + 5)
    assert not any(taken[10:50])
    assert taken[-1][-1].times_s[-1] == pytest.approx(MAX_HELD_S + 4.99)


def test_a_doubted_force_goes_on_as_it_is_with_a_warning(monkeypatch):
    taken, remarks = inferred(monkeypatch, PolarityState.DOUBT, 5)
    assert all((blocks[-1].values == 1).all() for blocks in taken)
    assert said(remarks, "in doubt", "--invert", problem=True)


def test_a_window_keeps_rows_as_they_came():
    window, times_s, values = Window(), np.arange(3.0), np.ones((3, 1))
    window.add(times_s, values)
    times_s += 9
    values *= -1
    assert [rows.sum() for rows in window.rows()] == [3, 3]


def test_a_second_foots_clock_is_steered_to_the_first():
    leader = Alignment(None, 0.0, steered=False)
    follower = Alignment(leader, None, steered=True)
    for now_s in np.arange(1, 3000) / 10:
        first_s = leader.shift(np.array([now_s]), now_s + 500)
        second_s = follower.shift(np.array([0.9995 * now_s]), now_s + 500)
    assert second_s == pytest.approx(first_s, abs=0.005)
