import numpy as np
import pytest

from streamgait.training.symmetry import Patterns, kernel_pca, roc_area, separation
from tests.support import json_rows, walk, write_csv


def cohort(shift):
    rng = np.random.default_rng(0)
    features = np.repeat(rng.normal(size=(36, 6)), 2, axis=0) * 0.5 + rng.normal(size=(72, 6))
    features[::2, :3] += shift
    return Patterns(features, np.tile([1, 0], 36), np.arange(72) // 2)


def test_the_area_rises_with_a_known_asymmetry():
    none, some, much = (roc_area(kernel_pca, cohort(shift)) for shift in (0, 1, 3))
    assert none < 0.65 < some < 0.95 < much


def test_shuffled_sides_stay_near_chance():
    rng = np.random.default_rng(0)
    assert np.mean(
        [roc_area(kernel_pca, cohort(3).swapped(rng)) for _ in range(20)]
    ) == pytest.approx(0.5, abs=0.08)


def test_p_value_and_interval():
    clear, absent = (separation(kernel_pca, cohort(shift), 19) for shift in (2, 0))
    assert clear.p_value == 0.05 < absent.p_value
    assert 0.8 < clear.low <= clear.area <= clear.high and absent.low < 0.5


def test_the_command_on_one_walk(command, tmp_path):
    _, block = walk(seconds=60)
    block.values[:, 0] *= 0.9
    status, output, _ = command(
        "symmetry",
        write_csv(tmp_path / "w.csv", block),
        "--permutations",
        3,
        "-o",
        tmp_path / "s.png",
    )
    rows = json_rows(output)
    assert status == 0 and [row["roc_area"] > 0.95 for row in rows[:6]] == [True] * 6
    assert rows[6]["variable"] == "Fz1" and rows[6]["difference"] == pytest.approx(-0.11, abs=0.03)
    assert (tmp_path / "s.png").stat().st_size > 20_000


def test_too_small_a_cohort(command, tmp_path):
    files = [write_csv(tmp_path / f"{name}.csv", walk()[1]) for name in "ab"]
    status, _, messages = command("symmetry", *files)
    assert status == 1 and "needs 6 people" in messages
