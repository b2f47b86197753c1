"""What the intake says of a force: each remark where it applies, and nowhere else."""

import numpy as np
import pytest

from firmware_sim.walker import Walker
from streamgait import Analysis, Block, Hints, detect
from streamgait.training.data.datasets import load_sets
from tests.support import only, said, share_found, times

RATE_HZ = 100
WALKER = Walker(rate_hz=RATE_HZ)
FOOT = WALKER.read(30).values[:, 0].clip(0) / 700
STRIKES_S = WALKER.steps("left", 29).strikes_s
RNG = np.random.default_rng(0)


def heel():
    """Loaded abruptly at each strike, and unloaded over the first half of the stance."""
    since_s = np.arange(len(FOOT))[:, None] / RATE_HZ - STRIKES_S
    return (np.clip(since_s / 0.05, 0, 1) * np.clip(1 - since_s / 0.42, 0, 1) ** 0.7).sum(axis=1)


def presses(seed):
    rng, load = np.random.default_rng(seed), [np.zeros(RATE_HZ)]
    for rows, pause in rng.integers(20, 110, (10, 2)):
        load += [rng.uniform(0.3, 1) * np.hanning(rows), np.zeros(pause)]
    return np.concatenate([*load, np.zeros(3 * RATE_HZ)])


def standing(seconds):
    return 0.5 + 0.05 * np.sin(np.arange(seconds * RATE_HZ) / RATE_HZ * 1.7)


def fsr(*loads):
    load = np.concatenate(loads)
    return np.round(1023 * load / (load + 0.3) + np.random.default_rng(1).normal(0, 1, len(load)))


def run(reading, name="A0", **hints):
    remarks = []
    events = detect(
        {name: reading},
        hints=Hints(RATE_HZ, **hints),
        analysis=Analysis(symmetry=False),
        on_remark=remarks.append,
    )
    return events, remarks


def problems(remarks):
    return [remark.text for remark in remarks if remark.problem]


@pytest.mark.parametrize("invert", [None, False])
def test_standing_before_a_walk_brings_no_advice(invert):
    events, remarks = run(fsr(standing(20), FOOT), invert=invert)
    assert share_found(STRIKES_S[1:], times(events, side=None) - 20, 0.05) == 1
    assert not problems(remarks) and not [r for r in remarks if "invert" in r.text]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("pull_up", [False, True])
def test_presses_of_a_finger_are_no_evidence(seed, pull_up):
    before = [presses(seed), standing(4)]
    reading = 1023 - fsr(*before, FOOT) if pull_up else fsr(*before, FOOT)
    start = sum(map(len, before))
    assert not [r for r in run(reading[:start])[1] if r.problem or r.topic == "polarity"]
    events, remarks = run(reading)
    assert share_found(STRIKES_S[3:], times(events, side=None) - start / RATE_HZ, 0.05) == 1
    assert not only(events, "sensor_fault")
    assert [r.topic for r in remarks].count("polarity") == pull_up
    assert not [text for text in problems(remarks) if "turned over" not in text]


@pytest.mark.parametrize(("invert", "option"), [(True, "--invert"), (False, "--no-invert")])
def test_an_option_that_many_strides_contradict_is_followed_and_named(invert, option):
    upright = fsr(FOOT)
    right, wrong = (-upright, upright) if invert else (upright, -upright)
    assert not [r for r in run(right, invert=invert)[1] if r.problem or r.topic == "polarity"]
    events, remarks = run(wrong, invert=invert)
    said(remarks, f"{option} was given", f"leave out {option}", problem=True)
    assert not only(events, "gap")
    assert not problems(run(wrong[: 5 * RATE_HZ], invert=invert)[1])


def test_a_switch_contradicts_no_option():
    assert not problems(run(1.0 - (heel() > 0.2), invert=True)[1])


def test_steps_that_went_on_the_wrong_way_up_are_called_wrong():
    said(run(-fsr(FOOT), "force")[1], "turned over", "before the gap", problem=True)
    said(run(-fsr(FOOT))[1], "turned over", problem=False)


def test_a_reading_that_is_turned_back_says_so():
    reading = fsr(FOOT)
    reading[: 4 * RATE_HZ] = 800 - reading[: 4 * RATE_HZ]
    said(run(reading)[1], "turned back", problem=True)


def test_only_a_switch_gets_the_note_on_two_levels():
    said(run(1.0 * (FOOT > 0.2))[1], "two levels", problem=False)
    assert not [r for r in run(fsr(FOOT))[1] if r.topic == "polarity"]


@pytest.mark.parametrize(("sign", "invert"), [(1, None), (-1, None), (-1, True)])
def test_a_heel_alone_gets_a_note_and_a_whole_foot_none(sign, invert):
    said(run(sign * fsr(heel()), invert=invert)[1], "heel contact only", problem=False)
    assert not [r for r in run(sign * fsr(FOOT), invert=invert)[1] if "heel" in r.text]


def test_real_heels_get_that_note_and_real_feet_and_runners_do_not(data):
    def noted(walks, pads):
        forces = (Block.join(list(walk.blocks)).values[:3000, pads].sum(axis=1) for walk in walks)
        return np.mean([any("heel contact" in r.text for r in run(f)[1]) for f in forces])

    fsrs, insoles = load_sets(data, "huang-fsr"), load_sets(data, "gaitpdb-pads")
    assert noted(fsrs, [2]) > 0.5 and noted(insoles, [0]) > 0.5
    assert noted(fsrs, [2, 3]) == noted(insoles, range(8)) == 0
    for path in sorted(data.glob("rbds-running/*.gz"))[::6]:
        remarks = []
        detect(path, model="insole", on_remark=remarks.append)
        assert not [remark for remark in remarks if "heel contact" in remark.text]


def test_an_imus_axis_is_withheld_and_not_called_dead():
    rate = Walker(sensors=["imu"], rate_hz=RATE_HZ).read(20).values[:, 3:6]
    events, remarks = run(rate[:, np.ptp(rate, axis=0).argmax()])
    said(remarks, "both sides of zero", "withheld", "--channel force=A0", problem=True)
    assert not events and len(problems(remarks)) == 1
    assert not problems(run(fsr(FOOT) - 300)[1])
