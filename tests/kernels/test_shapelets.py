import numpy as np
import pytest
from aeon.distances import adtw_distance, euclidean_distance
from aeon.transformations.collection.shapelet_based import RandomDilatedShapeletTransform
from hypothesis import given
from hypothesis import strategies as st

from streamgait.detectors.papers.desai import first_fall, shapelet_table
from streamgait.kernels.shapelets import amerced_dtw
from streamgait.training import desai

pytestmark = pytest.mark.xdist_group("aeon")  # aeon compiles for a minute in each worker.


@given(st.integers(0, 2**31), st.integers(2, 15), st.floats(0, 5))
def test_adtw_agrees_with_aeon(seed, length, penalty):
    a, b = np.random.default_rng(seed).normal(size=(2, length, 4))
    expected = adtw_distance(a.T.copy(), b.T.copy(), warp_penalty=penalty)
    assert amerced_dtw(a, b, penalty, np.zeros(16)) == pytest.approx(expected)


def test_transform_agrees_with_aeon_in_the_manhattan_case():
    windows = np.random.default_rng(0).normal(size=(90, 4, 15)).cumsum(axis=2)
    theirs = RandomDilatedShapeletTransform(40, desai.LENGTHS, 0.6, random_state=0)
    theirs.fit(windows[:60], np.arange(60) % 2)
    _, _, lengths, dilations, *_ = theirs.shapelets_
    dilations[lengths == 7] = 2  # In so short a window, aeon hardly ever dilates by itself.
    table = shapelet_table(*desai.from_aeon(theirs.shapelets_))
    ours = desai.transform(windows[60:].transpose(0, 2, 1), table, "manhattan")
    assert ours[:, 2::3].any() and table["normalised"].any() and table["dilation"].max() > 1
    assert ours == pytest.approx(theirs.transform(windows[60:]), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "distance"), [("adtw", adtw_distance), ("euclidean", euclidean_distance)]
)
def test_best_match_under_the_other_distances(name, distance):
    rng = np.random.default_rng(1)
    window, values = rng.normal(size=(15, 4)), rng.normal(size=(1, 16, 4))
    expected = np.array(
        [distance(window[at : at + 13 : 2].T.copy(), values[0, :7].T.copy()) for at in range(3)]
    )
    table = shapelet_table(values, np.array([[7, 2, 0, expected.mean()]]))
    features = desai.transform(window[None], table, name)[0]
    assert features == pytest.approx(
        [expected.min(), expected.argmin(), (expected < expected.mean()).sum()]
    )


@pytest.mark.parametrize(
    ("velocity", "frame"),
    [([0, 1, 2, 3, 2], 3), ([0, 1, 2, 1, 2, 3, 4, 5, 0], 7), ([0, 1, 2, 1, 0], -1)],
)
def test_frame_rule_takes_the_first_fall_after_three_rises(velocity, frame):
    assert first_fall(np.array(velocity, float)) == frame
