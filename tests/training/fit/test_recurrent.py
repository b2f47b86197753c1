"""The recurrent network's training, and the labels that it learns from."""

from dataclasses import replace

import numpy as np
import pytest

from streamgait import Block, Model
from streamgait.channels import vector
from streamgait.detectors.imu import features
from streamgait.detectors.imu.detector import INPUTS, ImuDetector
from streamgait.recordings.recording import Labels
from streamgait.training import bundled
from streamgait.training.augment.imu import augmented, with_gravity
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.examples import Example, loss_gradient, recorded_examples
from streamgait.training.data.pseudo_labels import by_feet, in_sync
from streamgait.training.data.walks import Walk, activities, load_walk
from streamgait.training.fit.recurrent import Batch, gradients, stack_of
from tests.support import walk, write_csv


def forward(stack, values, continues):
    for layer in stack:
        values = layer.forward(values, continues)
    return values


def test_the_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    stack, inputs = stack_of((3, 5, 4, 6, 2), rng), rng.normal(size=(7, 2, 3)).astype("f4")
    continues, slopes = np.ones((7, 2, 1), "f4"), rng.normal(size=(7, 2, 2)).astype("f4")
    continues[0] = continues[4, 1] = 0
    found = gradients(stack, Batch(inputs, continues, lambda _: slopes))
    for layer, gradient in zip(stack, found, strict=True):
        for at in np.ndindex(gradient.shape):
            losses = []
            for change in (1e-3, -2e-3):
                layer.weights[at] += change
                losses.append((forward(stack, inputs, continues) * slopes).sum())
            layer.weights[at] += 1e-3
            assert gradient[at] == pytest.approx((losses[0] - losses[1]) / 2e-3, abs=3e-3)


def test_the_kernel_runs_what_was_trained():
    stack = stack_of((INPUTS, 32, 48, 16, features.OUTPUTS), np.random.default_rng(1))
    signal = walk("imu", 2)[1].values[:, :6]
    inputs = ImuDetector.features(signal)[:, None]
    expected = forward(stack, inputs, np.ones((len(inputs), 1, 1), "f4"))[-1, 0]
    arrays = {f"stack_{number}": layer.weights for number, layer in enumerate(stack)}
    detector = ImuDetector(Model("", "imu", "imu", ImuDetector.inputs, 100, 1, arrays=arrays))
    detector.scan(np.pad(signal, ((0, 256 - len(signal)), (0, 1))), 0, len(signal))
    found = np.log(detector.state["memory"]["sums"][0, : features.SIDES_AT].reshape(4, -1))
    expected = expected[: features.SIDES_AT].reshape(4, -1)
    assert np.diff(expected).std() > 0.05
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.008)


def test_the_loss_pulls_towards_the_label_and_only_where_it_is_known():
    events = np.array([[100.0, 0, 1]])
    known = np.ones((300, 2), bool)
    known[200:] = False
    targets = Example("", features.ON_TRUNK, np.zeros((300, 6)), events, known).targets()
    pull = -loss_gradient(np.zeros((150, 1, features.OUTPUTS), "f4"), targets[:, None])[:, 0]
    strike = pull[:, 2 * features.AGE_GROUP_SIZE : 3 * features.AGE_GROUP_SIZE]
    assert strike[[20, 55, 60, 90]].argmax(axis=1).tolist() == [0, 6, 11, 0]
    assert pull[55, features.SIDES_AT + 1] > 0 > pull[55, features.SIDES_AT]
    assert pull[55, features.PLACE_AT :].argmax() == features.ON_TRUNK
    assert not pull[:, : 2 * features.AGE_GROUP_SIZE].any() and not pull[110:].any()


@pytest.mark.slow
def test_an_augmented_example_keeps_its_events_on_their_signal(data):
    (example,) = recorded_examples(load_sets(data, "voisard")[0])
    rng, rates = np.random.default_rng(0), []
    for varied in (augmented(with_gravity(example), rng) for _ in range(40)):
        strikes = varied.events[varied.events[:, 1] == 0, 0].astype(int)
        inner = strikes[(strikes > 20) & (strikes < len(varied.signal) - 20)]
        rates += [varied.signal[[at - 15, at + 3], 4] for at in inner]
    assert len(rates) > 150 and np.mean([swing > max(stance, 0) for swing, stance in rates]) > 0.9


def test_a_foot_gives_pseudo_labels_to_the_trunk_of_the_same_trial(data):
    walks = [w for name in ("foot", "back") for w in load_sets(data, f"smk-stroke-{name}")[1:2]]
    foot, back = by_feet(walks, bundled.PSEUDO_LABEL_MODEL)
    assert not walks[1].labels and back.labels.times_s == foot.labels.times_s
    (example,) = recorded_examples(back)
    assert len(example.events) > 200 and example.known.mean() > 0.9


def test_labels_end_where_the_trunk_falls_out_of_sync(data):
    whole = next(w for w in load_sets(data, "voisard-back") if w.name == "v14_3")
    block, strikes_s = Block.join(whole.blocks), whole.labels.of("heel_strike", "left")
    lost = round(100 * strikes_s[9])
    values = np.delete(block.values, np.s_[lost : lost + 25], axis=0)
    shifted = replace(whole, blocks=[Block(block.channels, values, block.times_s[: len(values)])])
    kept = [len(in_sync(own).labels.of("heel_strike", "left")) for own in (whole, shifted)]
    assert kept[0] == len(strikes_s) and 6 <= kept[1] <= 10


def test_no_fold_has_seen_whom_it_is_tested_on():
    people = [Walk("", f"{lab}/{n}", [], Labels()) for lab in ("voisard", "sfu") for n in range(6)]
    left_out = bundled.people_left_out(people)
    assert [len(out) for out in left_out] == [4, 8, 4]
    assert set.union(*left_out) == {each.person for each in people}
    assert "truong" not in bundled.IMU_SETS


def test_spans_say_where_labels_are_known(tmp_path):
    block = walk("imu", 10)[1]
    path = write_csv(
        tmp_path / "a.csv", Block(vector("back_acc"), block.values[:, :3], block.times_s)
    )
    (tmp_path / "a.labels.csv").write_text(
        "type,side,time_s\nheel_strike,left,4\nheel_strike,right,5\n"
    )
    (tmp_path / "a.spans.csv").write_text(
        "activity,start_s,end_s\nlabelled,1,6\nlabelled_left,8,9\nturn,6,8\n"
    )
    labels, at_s = load_walk(path).labels, np.array([0.5, 2, 7, 8.5])
    assert labels.covers("heel_strike", "left", at_s).tolist() == [False, True, False, True]
    assert labels.covers("heel_strike", "right", at_s).tolist() == [False, True, False, False]
    assert not labels.covers("toe_off", "left", at_s).any()


def test_spans_may_be_typed_by_hand(tmp_path):
    (tmp_path / "a.spans.csv").write_text("activity,start_s,end_s\n\nLabelled,1,2\n,,\n  \n")
    assert activities(tmp_path, "a") == [("labelled", 1, 2)]
