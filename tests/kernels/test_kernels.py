from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, filtfilt
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from streamgait import Block
from streamgait.detectors.papers.pant2014 import EDGES
from streamgait.kernels import curves, filters, perceptron, svm
from streamgait.recordings.recording import Labels
from streamgait.training.data.walks import Walk
from tests.support import events_of, only

seeds = st.integers(0, 2**31)


def state(layout):
    return np.zeros(1, layout)[0]


@given(st.floats(-80, 0, width=32))
def test_exp_agrees_with_libm(x):
    assert svm.exp_negative(np.float32(x)) == pytest.approx(np.exp(x), rel=1e-5, abs=0)


@given(seeds, st.integers(1, 24), st.floats(0.05, 2))
def test_rbf_sum_gives_scikit_learns_decision_values(seed, width, gamma):
    rng = np.random.default_rng(seed)
    features = rng.random((120, width))
    fitted = SVC(C=10, gamma=gamma).fit(features[:100], np.arange(100) % 2)
    machine = svm.pack_rbf(fitted.support_vectors_, fitted.dual_coef_[0], gamma)
    padded = np.pad(features[100:], ((0, 0), (0, svm.RBF_WIDTH - width))).astype("f4")
    ours = [svm.rbf_sum(row, machine, gamma) for row in padded]
    expected = fitted.decision_function(features[100:])
    assert ours + fitted.intercept_ == pytest.approx(expected, abs=2e-3)
    steepness = svm.rbf_steepness(fitted.support_vectors_, fitted.dual_coef_[0], gamma)
    moved = [svm.distance(*pair) for pair in pairwise(padded)]
    assert moved == pytest.approx(np.linalg.norm(np.diff(padded, axis=0), axis=1), rel=1e-4)
    assert (np.abs(np.diff(ours)) <= steepness * np.array(moved) + 2e-3).all()


def test_a_machine_can_be_as_steep_as_its_bound():
    vectors, coefficients = np.array([[0.0], [0.2]]), np.array([1.0, -1.0])
    machine, points = svm.pack_rbf(vectors, coefficients, 0.5), np.zeros((2, 24), "f4")
    points[:, 0] = 0.05, 0.15
    slope = np.ptp([svm.rbf_sum(point, machine, 0.5) for point in points]) / 0.1
    assert svm.rbf_steepness(vectors, coefficients, 0.5) == pytest.approx(slope, rel=0.02)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_network_gives_scikit_learns_probabilities():
    features = np.random.default_rng(0).normal(size=(200, 11)).astype("f4")
    fitted = MLPClassifier((13, 7), max_iter=50, random_state=0).fit(
        features, features[:, :5].argmax(1)
    )
    layers = tuple(
        np.vstack(layer) for layer in zip(fitted.coefs_, fitted.intercepts_, strict=True)
    )
    ours, scratch = np.zeros((200, 5), "f4"), np.zeros((2, perceptron.MAX_UNITS), "f4")
    for row, out in zip(features, ours, strict=True):
        perceptron.forward(row, layers, out, scratch)
        perceptron.softmax(out[: layers[2].shape[1]])
    assert ours == pytest.approx(fitted.predict_proba(features), abs=1e-5)


def literal_morphology(votes, dilations, erosions):
    """Equations 11 and 12 of Pant and Krishnan, sample by sample."""
    g = list(votes)
    for _ in range(dilations):
        g = [g[0], *(max(g[i - 1 : i + 2]) for i in range(1, len(g) - 1)), g[-1]]
    for _ in range(erosions):
        new = list(g)
        for i in range(1, len(g) - 1):
            new[i] = max(min(g[i - 1 : i + 2]), min(1 - new[i - 1], g[i], 1 - new[i + 1]))
        g = new
    return [i for i in range(1, len(g) - 1) if g[i - 1 : i + 2] == [0, 1, 0]]


@given(
    st.lists(st.tuples(st.integers(1, 14), st.integers(1, 12)), max_size=8),
    st.integers(0, 5),
    st.integers(6, 20),
)
def test_streaming_morphology_equals_the_papers(pulses, dilations, erosions):
    margin = [0] * (2 * dilations + 3)
    votes = margin + [vote for on, off in pulses for vote in [1] * on + [0] * off] + margin
    pulse = state(filters.PULSE)
    centres = [
        filters.pulse_centre(pulse, at, vote - 0.5, dilations, erosions)
        for at, vote in enumerate(votes)
    ]
    assert [centre for centre in centres if centre >= 0] == literal_morphology(
        votes, dilations, erosions
    )


@given(seeds, st.integers(400, 3000))
def test_two_level_block_means_equal_the_papers(seed, count):
    signal, sums = np.random.default_rng(seed).normal(size=count), state(filters.RUNNING_SUMS)
    for value in signal:
        filters.add_sample(sums, value)
    filters.block_means(sums, EDGES, 0.0, 1.0, ours := np.zeros(24))
    fine = signal[-400:].reshape(-1, 5).mean(axis=1)
    paper = [
        *fine[:35].reshape(-1, 5).mean(axis=1),
        *fine[35:45],
        *fine[45:].reshape(-1, 5).mean(axis=1),
    ]
    assert ours[::-1] == pytest.approx(paper)


def test_running_range_forgets_the_past_and_ignores_a_spike():
    signal = np.sin(np.arange(900) / 3) * np.repeat([10, 1, 1], 300)
    signal[850] = 500
    envelope = state(filters.RUNNING_RANGE)
    for value in signal:
        filters.track_range(envelope, value, 10)
    assert (envelope["low"], envelope["high"]) == pytest.approx((-1, 1), abs=0.01)


def test_butterworth_agrees_with_scipy():
    signal = np.random.default_rng(0).normal(size=200)
    expected = filtfilt(*butter(2, 12, fs=100), signal, padtype=None)
    curves.low_pass_both_ways(signal, 0.12)
    assert signal == pytest.approx(expected)


@pytest.mark.parametrize("rate_hz", [50, 100, 128, 204.8, 1000, 2000])
def test_resampling_keeps_a_signal_and_its_timing(rate_hz):
    times_s = np.arange(20 * rate_hz) / rate_hz
    block = Block(["left_gyr_x [rad/s]"], np.sin(times_s * 6), times_s + 1234.5)
    signal = Walk("", "", [block], Labels()).signal("left", ["gyr_x"], 100.0)[1:, 0]
    assert len(signal) > 1990
    assert np.radians(signal) == pytest.approx(
        np.sin(np.arange(1, len(signal) + 1) / 100 * 6), abs=2e-3
    )


def gaps_of(times_s):
    block = Block(["left_force"], np.sin(times_s), times_s)
    return [(gap.time_s, gap.duration_s) for gap in only(events_of(block), "gap")]


@pytest.mark.parametrize("rate_hz", [8, 10, 12.5, 16, 20])
def test_a_slow_stream_has_no_gaps(rate_hz):
    for seed in range(10):
        jitter = np.random.default_rng(seed).uniform(-0.15, 0.15, 200)
        assert not gaps_of((np.arange(200) + jitter) / rate_hz)


@pytest.mark.parametrize("rate_hz", [8, 10, 20, 100])
@pytest.mark.parametrize("row", [1, 2, 50])
def test_a_hole_is_one_gap_at_any_rate_and_from_the_first_step_on(rate_hz, row):
    times_s = np.arange(200) / rate_hz
    times_s[row:] += 0.4
    assert gaps_of(times_s) == [pytest.approx(((row - 1) / rate_hz, 0.4 + 1 / rate_hz))]
