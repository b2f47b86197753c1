import numpy as np
import pytest

from streamgait import Block, StreamgaitError, load_model
from streamgait.analysis.clearance.forecast import build_forecaster
from streamgait.events import ToeCycle
from streamgait.recordings.recording import Labels
from streamgait.training import bundled, methods
from streamgait.training.augment.force import pad_walks
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import Walk, folds_by_person, load_walk
from streamgait.training.fit import imu, insole, lai2009, markers, shapelets
from tests.support import json_rows, walk, write_csv


def labelled_files(folder, sensor, people=3, seconds=40):
    for seed in range(people):
        walker, block = walk(sensor, seconds, seed=seed)
        write_csv(folder / f"p{seed}_walk.csv", block)
        lines = ["type,side,time_s"]
        for side in ("left", "right"):
            steps = walker.steps(side, seconds - 1.5)
            lines += [f"heel_strike,{side},{time_s}" for time_s in steps.strikes_s]
            lines += [f"toe_off,{side},{time_s}" for time_s in steps.toe_offs_s]
        (folder / f"p{seed}_walk.labels.csv").write_text("\n".join(lines))
    return sorted(folder.glob("*walk.csv"))


def test_folds_never_share_a_person():
    walks = [Walk(str(n), f"p{n // 3}", [], Labels()) for n in range(21)]
    folds = folds_by_person(walks, 3)
    assert sorted(int(w.name) for _, test in folds for w in test) == list(range(21))
    assert all(not {w.person for w in train} & {w.person for w in test} for train, test in folds)
    with pytest.raises(StreamgaitError, match="--person"):
        folds_by_person(walks[:3], 3)


@pytest.mark.parametrize(
    ("method", "sensor"),
    [("insole", "force"), ("pant2014", "force"), ("imu", "imu"), ("markers", "markers")],
)
@pytest.mark.slow
def test_train_then_evaluate_on_someone_else(command, tmp_path, monkeypatch, method, sensor):
    for module in (insole, markers):
        monkeypatch.setattr(module, "ROUNDS", 3)
    monkeypatch.setattr(imu, "MAX_ROUNDS", 400)
    *own, other = labelled_files(tmp_path, sensor)
    assert command("train", *own, "--method", method, "-o", tmp_path / "mine.npz")[0] == 0
    status, output, _ = command("evaluate", other, "--model", tmp_path / "mine.npz")
    assert status == 0 and all(row["f1"] > 0.95 for row in json_rows(output))
    assert load_model(tmp_path / "mine.npz").training["people"] == 2


def test_one_seed_gives_one_model(tmp_path, monkeypatch):
    monkeypatch.setattr(insole, "ROUNDS", 1)
    walks = [load_walk(path) for path in labelled_files(tmp_path, "force", 1)]
    first, again, other = (
        methods.train("insole", walks, seed).arrays["layer_0"] for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(("method", "sensor"), [("pant2014", "force"), ("clearance", "markers")])
@pytest.mark.slow
def test_evaluate_in_folds(command, tmp_path, method, sensor):
    labelled_files(tmp_path, sensor)
    status, output, _ = command("evaluate", tmp_path, "--method", method, "--folds", 3)
    first = json_rows(output)[0]
    assert status == 0
    assert first["f1"] > 0.95 if method == "pant2014" else 1.5 < first["rmse_mm_by_k"][0] < 3.5


@pytest.mark.parametrize(
    ("labels", "complaint"),
    [
        (None, "no labels"),
        ("a,b\n1,2", "no header"),
        ("type,side,time_s\nheelstrike,left,1", "line 2: the type"),
        ("type,side,time_s\nheel_strike,up,1", "line 2: the side"),
        ("type,side,time_s\nheel_strike,left,999", "too few"),
    ],
)
def test_bad_labels_are_explained(command, tmp_path, labels, complaint):
    path = write_csv(tmp_path / "walk.csv", walk()[1])
    if labels:
        (tmp_path / "walk.labels.csv").write_text(labels)
    status, _, messages = command("train", path, "-o", tmp_path / "mine.npz")
    assert status == 1 and complaint in messages


def test_the_output_of_detect_serves_as_labels(command, tmp_path):
    path = write_csv(tmp_path / "walk.csv", walk()[1])
    command("detect", path, "--to", tmp_path / "walk.labels.csv")
    assert [row["f1"] for row in json_rows(command("evaluate", path)[1])] == [1, 1]


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("ls", (1,)),
        ("grnn", (6,)),
        ("linear", (1, 1, 0.3)),
        ("polynomial", (3, 1, 0.3)),
        ("gaussian", (0.05, 10, 0.3)),
    ],
)
def test_our_kernels_run_what_scikit_learn_fitted(monkeypatch, kind, setting):
    monkeypatch.setitem(lai2009.GRIDS, kind, [setting])
    walks = [
        Walk("", str(seed), [walk("markers", 40, seed=seed)[1]], Labels()) for seed in range(2)
    ]
    model = lai2009.fit_lai2009(walks, 0, lambda share: None, kind)
    raw, targets, _ = lai2009.pairs(walks, 2)
    features = (raw - model.arrays["mean"]) / model.arrays["spread"]
    if kind == "grnn":
        weights = 0.5 ** (((features[:, None] - features) ** 2).sum(axis=2) / 36)
        expected = weights @ targets / weights.sum(axis=1)
    else:
        expected = lai2009.estimator(kind, setting).fit(features, targets).predict(features)
    forecaster = build_forecaster(model, None)
    ours = [forecaster.observe(ToeCycle("", "left", 0, 0, 0, tuple(row)))[1].mtc_mm for row in raw]
    assert ours == pytest.approx(expected, abs=0.011)


@pytest.mark.slow
def test_the_seeded_rebuild_gives_the_bundled_model(data, command, tmp_path):
    assert command("train", "--bundled", data, "--method", "pant2014", "-o", tmp_path)[0] == 0
    rebuilt, shipped = load_model(tmp_path / "pant2014.npz"), load_model("pant2014")
    assert rebuilt.accuracy["heel_strike"] == pytest.approx(
        shipped.accuracy["heel_strike"], rel=0.01
    )
    assert {walk.name for walk in load_sets(data, "gaitndd")} > bundled.PANT_RECORDS


@pytest.mark.xdist_group("aeon")
@pytest.mark.parametrize(("method", "recall"), [("desai-manhattan", 0.4), ("shapelets", 0.7)])
@pytest.mark.slow
def test_shapelets_are_trained_and_drawn(data, command, tmp_path, monkeypatch, method, recall):
    monkeypatch.setattr(shapelets, "WINDOWS", 15_000)
    arguments = (
        "--method",
        method,
        "-o",
        tmp_path / "mine.npz",
        "--plot",
        tmp_path / "shapelets.png",
    )
    assert command("train", data / "treadmill-c3d", *arguments)[0] == 0
    assert (tmp_path / "shapelets.png").read_bytes().startswith(b"\x89PNG")
    (row,) = json_rows(
        command(
            "evaluate", data / "biomechzoo", "--model", tmp_path / "mine.npz", "--tolerance", 100
        )[1]
    )
    assert row["recall"] > recall and row["precision"] > 0.8  # from three people on treadmills


def test_pads_are_labelled_where_their_own_load_begins_and_ends():
    phase_s = np.arange(3000) / 100 % 1.2
    heel, ball = (np.clip(1 - np.abs(phase_s - at_s) / 0.2, 0, 1) for at_s in (0.2, 0.5))
    names = [f"{side}_force_{pad}" for side in ("left", "right") for pad in (1, 2)]
    block = Block(names, np.column_stack([heel, ball] * 2), np.arange(3000) / 100)
    whole, heel_alone, ball_alone, _ = pad_walks([Walk("w", "p", [block], Labels())], 0)[:4]
    for part, stance_s in ((whole, 0.68), (heel_alone, 0.38), (ball_alone, 0.38)):
        strikes_s, toe_offs_s = (part.labels.of(kind, None) for kind in ("heel_strike", "toe_off"))
        assert np.diff(strikes_s) == pytest.approx(1.2) and len(strikes_s) > 9
        assert toe_offs_s - strikes_s == pytest.approx(stance_s, abs=0.01)
        force = part.blocks[0].values[:, 0]
        assert np.interp(100 * strikes_s, np.arange(len(force)), force) == pytest.approx(0.05, 0.1)
