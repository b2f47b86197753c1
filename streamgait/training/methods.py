"""The trainable methods by name, and how to train them and measure their accuracy on new people."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from streamgait._util.progress import Progress
from streamgait.analysis.clearance.forecast import FORECASTERS
from streamgait.channels import SIDES
from streamgait.detectors import DETECTORS, detector_of, model_for
from streamgait.detectors.imu.detector import ImuDetector
from streamgait.errors import DataError, UsageError
from streamgait.kernels.shapelets import DISTANCES
from streamgait.models import Model, load_model, save_model
from streamgait.recordings.recording import LABEL_TYPES
from streamgait.training.data.walks import Split, Walk, folds_by_person
from streamgait.training.desai import fit_desai
from streamgait.training.fit import forecast
from streamgait.training.fit.imu import fit_acc, fit_imu
from streamgait.training.fit.insole import fit_insole, fit_pant2014
from streamgait.training.fit.lai2009 import GRIDS, fit_lai2009
from streamgait.training.fit.markers import fit_markers, fit_toe
from streamgait.training.fit.perceptron import clips_of
from streamgait.training.fit.prediction import fit_ahead_imu, fit_ahead_markers
from streamgait.training.fit.shapelets import fit_shapelets
from streamgait.training.scoring import WalkResult, score

Fitter = Callable[[Sequence[Walk], int, Progress], Model]
METHODS: dict[str, Fitter] = {
    "insole": fit_insole,
    "pant2014": fit_pant2014,
    "imu": fit_imu,
    "acc": fit_acc,
    "markers": fit_markers,
    "toe": fit_toe,
    "desai": fit_desai,
    **{f"desai-{name}": partial(fit_desai, distance=name) for name in DISTANCES[1:]},
    "shapelets": fit_shapelets,
    "clearance": forecast.fit_clearance,
    "lai2009": partial(fit_lai2009, kind="linear"),
    **{f"lai2009-{kind}": partial(fit_lai2009, kind=kind) for kind in GRIDS if kind != "linear"},
}
AUXILIARY: dict[str, Fitter] = {"ahead-imu": fit_ahead_imu, "ahead-markers": fit_ahead_markers}
"""Networks that run beside any detector's model. They are rebuilt with the bundled models."""
Fold = tuple[Model, Sequence[Walk], Sequence[Walk]]
"""A model, the walks that it was trained on, and walks of other people."""


def is_forecaster(method: str) -> bool:
    if method not in METHODS:
        raise UsageError(f"no method {method!r}; choose from {', '.join(METHODS)}")
    return method.partition("-")[0] in FORECASTERS


def default_method(walks: Sequence[Walk]) -> str:
    """The method of the bundled model that would run on the first walk."""
    for side in SIDES:
        if model := model_for(walks[0].channels, side, None):
            return model.method
    raise DataError(f"{walks[0].name}: no detector suits its channels")


def train(
    method: str, walks: Sequence[Walk], seed: int = 0, progress: Progress = lambda share: None
) -> Model:
    """Fit a model. On one machine, the same walks and seed give the same model."""
    if method not in AUXILIARY and not is_forecaster(method):
        detector = DETECTORS[method.partition("-")[0]]
        feet = [(walk, side) for walk in walks for side in (*walk.labels.sides(), None)]
        if not any(detector.inputs_among(walk.channels, side) for walk, side in feet):
            raise DataError(f"{method} needs {', '.join(detector.inputs)} of a labelled foot")
        if not issubclass(detector, ImuDetector) and not clips_of(walks, detector, 100.0):
            raise DataError("too few labels lie within the recordings; are their times in seconds?")
    with threadpool_limits(1):
        model = (METHODS | AUXILIARY)[method](walks, seed, progress)
    facts = {"people": len({walk.person for walk in walks}), "walks": len(walks), "seed": seed}
    return replace(model, name=method, training=facts)


def cross_validate(
    method: str,
    walks: Sequence[Walk],
    folds: int = 5,
    seed: int = 0,
    progress: Progress = lambda share: None,
    keep_in: Path | None = None,
) -> list[Fold]:
    return train_each(method, folds_by_person(walks, folds), seed, progress, keep_in)


def train_each(
    method: str,
    splits: Sequence[Split],
    seed: int,
    progress: Progress = lambda share: None,
    keep_in: Path | None = None,
) -> list[Fold]:
    """Train a model for each split, in parallel. Models in the folder `keep_in` are reused."""
    jobs = (
        delayed(train_once)(method, training, seed, keep_in and keep_in / f"{method}-{number}.npz")
        for number, (training, _) in enumerate(splits)
    )
    done: list[Fold] = []
    for model, split in zip(Parallel(-1, return_as="generator")(jobs), splits, strict=True):
        done.append((model, *split))
        progress(len(done) / len(splits))
    return done


def train_once(method: str, walks: Sequence[Walk], seed: int, path: Path | None) -> Model:
    """Load the model at `path` if there is one. Otherwise train it, and save it there."""
    if path and path.exists():
        return load_model(path)
    model = train(method, walks, seed)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        save_model(model, path)
    return model


def outcomes(folds: Sequence[Fold], people: str = "") -> list[WalkResult]:
    """The labels and events of each test walk whose person starts with `people`."""
    return [
        (walk.labels, walk.events(model))
        for model, _, test in folds
        for walk in test
        if walk.person.startswith(people)
    ]


def accuracy(folds: Sequence[Fold], tolerance_s: float) -> dict[str, Any]:
    """The accuracy over all folds' test walks, in the form that a model's card holds."""
    method = folds[0][0].method
    if method in FORECASTERS:
        scored = [one for fold in folds for one in forecast.scored_forecasts(*fold)]
        errors = {name: forecast.rmse_mm(scored, name) for name in ("model", *forecast.BASELINES)}
        return {"rmse_mm": errors, "coverage": forecast.coverage(scored)}
    found = outcomes(folds)
    kinds = LABEL_TYPES if detector_of(folds[0][0]).gives_toe_off else LABEL_TYPES[:1]
    scores = {kind: score(found, kind, tolerance_s) for kind in kinds}
    return {
        kind: own.summary()
        for kind, own in scores.items()
        if own.labelled or kind == LABEL_TYPES[0]
    }
