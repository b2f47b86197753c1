import numpy as np
import pytest

from streamgait import HeelStrike, ToeOff
from streamgait.recordings.recording import Labels
from streamgait.training.scoring import match, score


def strikes(*times_s, side="left"):
    return [HeelStrike("", side, time_s, time_s + 0.02, 1) for time_s in times_s]


@pytest.mark.parametrize(
    ("truth_s", "found_s", "pairs"),
    [
        pytest.param([1.0], [0.97, 1.01], [(0, 1)], id="a label takes its closest"),
        pytest.param([1.0, 1.04], [1.03], [(1, 0)], id="an event serves its closest label alone"),
        pytest.param([1.0, 1.04], [1.03, 0.96], [(0, 1), (1, 0)], id="the other takes its next"),
        pytest.param([2.0, 3.0], [2.051, 3.05], [(1, 1)], id="the tolerance is inclusive"),
    ],
)
def test_matching_is_one_to_one_and_closest_first(truth_s, found_s, pairs):
    assert match(np.array(truth_s), np.array(found_s), 0.05) == pairs


def test_scores_count_only_where_labels_are_known():
    labels = Labels({("heel_strike", "left"): [2.0, 3.0, 4.0, 5.0, 6.0]}, left_out=[(3.5, 4.5)])
    events = [HeelStrike("", "left", t, t + 0.02, 1) for t in (0.5, 2.01, 2.5, 3.0, 4.3, 5.98, 9.0)]
    figures = score(
        [(labels, [*events, HeelStrike("", "right", 5, 5, 1)])], "heel_strike", 0.05
    ).summary()
    assert (figures["labelled"], figures["precision"], figures["recall"], figures["f1"]) == (
        4,
        0.75,
        0.75,
        0.75,
    )
    assert (figures["error_ms"], figures["delay_median_ms"]) == (10, 20)


def test_only_the_same_kind_and_side_matches_and_errors_keep_their_sign():
    labels = Labels({("heel_strike", "left"): [1.0, 2.0, 3.0, 4.0]})
    events = [*strikes(0.97, 2.01), *strikes(3.0, side="right"), ToeOff("", "left", 4.0, 4.0, 1)]
    figures = score([(labels, events)], "heel_strike", 0.05).summary()
    assert (figures["recall"], figures["precision"], figures["f1"]) == (0.5, 1, 0.6667)
    assert (figures["error_ms"], figures["bias_ms"]) == (20, -10)


def test_a_match_in_a_stretch_that_is_left_out_counts_for_nothing():
    labels = Labels({("heel_strike", "left"): [1.0, 2.0, 3.0]}, left_out=[(1.5, 2.5)])
    assert score([(labels, strikes(1.0, 2.0))], "heel_strike", 0.05).recall == 0.5


@pytest.mark.parametrize(("partial", "false"), [(False, 2), (True, 1)])
def test_between_partial_labels_nothing_is_known(partial, false):
    labels = Labels({("heel_strike", "left"): [1.0, 3.0]}, partial=partial)
    assert score([(labels, strikes(1.0, 1.2, 2.0, 3.0))], "heel_strike", 0.05).false == false
