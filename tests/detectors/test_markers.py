import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from streamgait import Block, detect
from streamgait.channels import ANGLES
from streamgait.detectors.papers import desai
from streamgait.detectors.papers.desai import DesaiDetector
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import load_walk
from streamgait.training.scoring import score
from tests.support import assert_same_steps, events_of, only, share_found, times, walk

both_models = pytest.mark.parametrize("model", ["markers", "toe"])


@both_models
@pytest.mark.parametrize(("rate_hz", "belt_mm_s"), [(60, 0), (100, 1200), (300, 0)])
def test_finds_contacts_overground_and_on_a_belt(model, rate_hz, belt_mm_s):
    walker, block = walk("markers", rate_hz=rate_hz)
    block.values[:, ::3] -= belt_mm_s * block.times_s[:, None]
    events, steps = events_of(block, model=model), walker.steps("left", 29)
    assert share_found(steps.strikes_s[1:], times(events), 0.04) == 1
    assert share_found(steps.toe_offs_s, times(events, "toe_off"), 0.05) == 1
    assert len(times(events)) <= len(steps.strikes_s) + 1


@both_models
@pytest.mark.parametrize("degrees", [37, 180, 270])
def test_the_walking_direction_changes_nothing(model, degrees):
    _, block = walk("markers")
    values = Rotation.from_euler("z", degrees, degrees=True).apply(block.values.reshape(-1, 3))
    turned = Block(block.channels, values.reshape(len(block), -1), block.times_s)
    assert_same_steps(events_of(turned, model=model), events_of(block, model=model))


@pytest.mark.parametrize("axes", ["zxy", "yzx"])
def test_the_vertical_axis_is_found(axes):
    _, block = walk("markers")
    renamed = {
        name.translate(str.maketrans("xyz", axes)): block.values[:, at]
        for at, name in enumerate(block.channels)
    }
    assert_same_steps(detect(renamed, rate_hz=100), events_of(block))


def test_short_gaps_are_bridged():
    walker, block = walk("markers")
    for start in range(100, 2900, 137):
        block.values[start : start + 6, 3:6] = np.nan
    events = events_of(block)
    assert not only(events, "gap")
    assert share_found(walker.steps("left", 29).strikes_s[1:], times(events), 0.06) == 1


def test_a_trial_of_one_step_is_enough():
    walker, block = walk("markers")
    row = round(walker.steps("left", 29).strikes_s[3] * 100)
    assert times(events_of(block[row - 30 : row + 20])) == pytest.approx([0.3], abs=0.03)


@both_models
def test_standing_gives_nothing(model):
    _, block = walk("markers")
    still = block.values[0] + np.random.default_rng(0).normal(0, 0.5, block.values.shape)
    assert events_of(Block(block.channels, still, block.times_s), model=model) == []


def test_angles_from_markers_follow_plug_in_gait(data):
    trial = load_walk(data / "treadmill-c3d/caren.c3d")
    theirs = trial.signal("left", ANGLES, 100.0)
    ours = DesaiDetector.channels_of(trial.signal("left", desai.INPUTS[1], 100.0))[:, 1:]
    assert all(np.corrcoef(ours[:, joint], theirs[:, joint])[0, 1] > 0.95 for joint in range(3))


def test_shapelets_dates_strikes_of_patients_whom_it_never_saw(data):
    outcomes = [(trial.labels, trial.events("shapelets")) for trial in load_sets(data, "geneva")]
    assert score(outcomes, "heel_strike", 0.02).recall > 0.8


@pytest.mark.slow
def test_desai_finds_strikes_of_patients_whom_it_never_saw(data):
    outcomes = [(trial.labels, trial.events("desai")) for trial in load_sets(data, "geneva")]
    assert score(outcomes, "heel_strike", 0.1).recall > 0.5
