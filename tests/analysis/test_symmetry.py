import json

import numpy as np
import pytest

from firmware_sim.walker import Walker
from streamgait import Analysis, Baseline, Block, Engine, Gap, Mtc, StreamgaitError, load_model
from streamgait.analysis.analyser import GaitAnalyser
from streamgait.training.symmetry import score_now
from tests.support import events_of, only, walk

DETAILS = Analysis(details=True)


def test_stance_curves_are_in_body_weights():
    stance = only(events_of(walk()[1], analysis=DETAILS), "stance")[-1]
    assert len(stance.curve) == 101 and stance.calibrated and not stance.single_peak
    assert stance.weight == pytest.approx(750, rel=0.08)
    assert [
        stance.curve[round(at)] for at in (stance.tz1, stance.tz2, stance.tz3)
    ] == pytest.approx([stance.fz1, stance.fz2, stance.fz3], abs=1e-3)
    assert [stance.tz1, stance.tz2, stance.tz3] == pytest.approx([21, 50, 79], abs=5)
    given = only(events_of(walk()[1], analysis=Analysis(details=True, weight_n=700)), "stance")[-1]
    assert given.fz2 == pytest.approx(0.83, abs=0.05)


def test_a_single_hump_is_flagged():
    times_s = np.arange(3000) / 100
    force = 700 * np.sin(np.pi * np.minimum(times_s % 1.2 / 0.72, 1)) ** 0.7
    stances = only(events_of(Block(["left_force"], force, times_s), analysis=DETAILS), "stance")
    assert len(stances) > 15 and all(
        stance.single_peak and stance.fz2 > stance.fz1 for stance in stances
    )


def test_uncalibrated_force_is_not_compared():
    _, block = walk()
    engine = Engine()
    last = only(
        engine.push(Block(["left_force", "right_force"], block.values * [1, 3], block.times_s)),
        "symmetry",
    )[-1]
    assert last.fz1_index is last.fz3_index is None
    assert abs(last.valley_index) < 3 and abs(last.stance_index) < 2
    assert any("not in newtons" in note for note in engine.notes)


@pytest.mark.parametrize("sensor", ["force", "imu", "markers"])
def test_a_longer_stance_is_noticed_and_named_with_any_sensor(sensor):
    walker = Walker(sensors=[sensor], rate_hz=100, limp=1.05, limp_from_s=60)
    events = events_of(walker.read(100))
    changes = only(events, "symmetry_change")
    (stance,) = (change for change in changes if change.measure == "stance")
    assert all(change.time_s > 60 for change in changes) and stance.time_s < 60 + 20 * 1.1
    assert (stance.side, stance.unit) == ("left", "s") and stance.change == pytest.approx(
        0.034, abs=0.02
    )
    indices = [event.stance_index for event in only(events, "symmetry") if event.time_s > 78]
    assert np.mean(indices) == pytest.approx(4.9, abs=1.5)
    assert (only(events, "symmetry")[-1].mtc_index is None) == (sensor == "force")


def test_a_saved_baseline_shows_a_change_at_the_next_visit(tmp_path):
    first = Engine()
    assert not only(first.push(walk(seconds=120)[1]), "symmetry_change")
    first.baseline().save(tmp_path / "anna.json")
    _, later = walk(seed=5)
    later.values[:, 1] *= 0.88
    assert not only(events_of(later), "symmetry_change")
    changes = only(
        events_of(later, analysis=Analysis(baseline=Baseline.load(tmp_path / "anna.json"))),
        "symmetry_change",
    )
    assert {(c.measure, c.side, c.change < 0) for c in changes} == {
        ("fz1", "right", True),
        ("fz3", "right", True),
    }


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("\x00", "not a streamgait baseline"),
        ("[]", "not a streamgait baseline"),
        (json.dumps({"format": "streamgait-baseline", "format_version": 2}), "newer"),
        (
            json.dumps(
                {
                    "format": "streamgait-baseline",
                    "format_version": 1,
                    "measures": {"stance": {"left": 1}},
                }
            ),
            "damaged",
        ),
    ],
)
def test_a_bad_baseline_is_refused(tmp_path, content, complaint):
    (tmp_path / "bad.json").write_text(content)
    with pytest.raises(StreamgaitError, match=complaint):
        Baseline.load(tmp_path / "bad.json")


def test_the_kernel_pca_score_tells_unequal_feet():
    _, block = walk(seconds=60)
    equal = only(events_of(block, analysis=Analysis(kpca=score_now)), "symmetry")
    block.values[:, 0] *= 0.85
    unequal = only(events_of(block, analysis=Analysis(kpca=score_now)), "symmetry")
    assert equal[0].kpca_auc is None and equal[-1].kpca_auc < 0.75 and unequal[-1].kpca_auc > 0.95


@pytest.mark.parametrize(("broken", "pairs"), [(False, 20), (True, 0)])
def test_no_values_are_paired_across_a_gap(broken, pairs):
    analyser = GaitAnalyser(Analysis(), load_model("clearance"))
    for at in range(20):
        left, right = (Mtc("", side, at, at, at, 15.0, "marker") for side in ("left", "right"))
        analyser.process([left, *[Gap("", "left", at, at, 0.5)] * broken, right])
    assert sum(usual.strides for usual in analyser.symmetry.baseline().measures.values()) == pairs
