"""Rebuilds the bundled models from the public data sets, with measured accuracy on each card."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from streamgait.analysis.foot_path import NETWORK_FILE
from streamgait.errors import UsageError
from streamgait.models import Model, save_model
from streamgait.models.files import BUNDLED
from streamgait.training.datasets import DATA_SETS, MARKER_SETS, OPEN_MARKER_SETS, load_sets
from streamgait.training.foot_path import fit_foot_path
from streamgait.training.methods import Fold, accuracy, cross_validate, train, train_once

log = logging.getLogger(__name__)

SEED = 0
FOOT_PATH_SETS = (*MARKER_SETS, "wood2024", "wood2021", "gaitphase", "nikonpic")
PANT_RECORDS = {f"control{number}" for number in (9, 13, 1, 5, 15, 8, 7)}


@dataclass(frozen=True)
class Recipe:
    """A model is scored on `tested_on`: in folds if it is trained on that set, else directly."""

    trained_on: tuple[str, ...]
    tested_on: str
    tolerance_s: float = 0.1
    folds: int = 5


# Detectors come first, since forecasters learn from what those find. A model that holds pieces of
# its training data, such as support vectors or shapelets, is trained on open sets alone.
RECIPES = {
    "insole": Recipe(("gaitndd",), "gaitndd", 0.05),
    "pant2014": Recipe(("gaitndd",), "gaitndd", 0.05),
    "imu": Recipe(("voisard", *MARKER_SETS), "voisard"),
    "markers": Recipe(MARKER_SETS, "geneva"),
    "toe": Recipe(MARKER_SETS, "geneva"),
    "desai": Recipe(OPEN_MARKER_SETS, "geneva"),
    "clearance": Recipe(("wood2024",), "wood2024", folds=18),
    "lai2009": Recipe(("wood2024",), "wood2024", folds=18),
    "lai2009-ls": Recipe(("wood2024",), "wood2024", folds=18),
    **{
        f"lai2009-{kind}": Recipe(OPEN_MARKER_SETS, "wood2024")
        for kind in ("grnn", "polynomial", "gaussian")
    },
}


def held_out(name: str, data: Path, keep_in: Path | None = None) -> list[Fold]:
    """Models made by a bundled model's recipe, each with walks of people whom it never saw."""
    recipe = RECIPES[name]
    walks = load_sets(data, *recipe.trained_on)
    if name == "pant2014":
        chosen = [walk for walk in walks if walk.name in PANT_RECORDS]
        others = [walk for walk in walks if walk.name not in PANT_RECORDS]
        return [(train(name, chosen, SEED), chosen, others)]
    if recipe.tested_on not in recipe.trained_on:
        return [(train(name, walks, SEED), walks, load_sets(data, recipe.tested_on))]
    simulated = load_sets(data, *MARKER_SETS) if name == "imu" else []
    walks = load_sets(data, recipe.tested_on) if simulated else walks
    return cross_validate(name, walks, recipe.folds, SEED, also_train_on=simulated, keep_in=keep_in)


def build(name: str, data: Path, keep_in: Path | None = None) -> Model:
    recipe, folds = RECIPES[name], held_out(name, data, keep_in)
    model = folds[0][0]
    if folds[1:]:
        walks = load_sets(data, *recipe.trained_on)
        model = train_once(name, walks, SEED, keep_in and keep_in / f"{name}-all.npz")
    tested = {walk.person for *_, test in folds for walk in test}
    count = sum(person.startswith(recipe.tested_on) for person in tested)
    return replace(
        model,
        training={
            **model.training,
            "data": {key: DATA_SETS[key].credit for key in recipe.trained_on},
        },
        accuracy={
            "measured_on": f"{count} people of {recipe.tested_on}, each held out of training"
            + " (only steps on force plates are labelled)" * (recipe.tested_on == "geneva"),
            **accuracy(folds, recipe.tolerance_s, recipe.tested_on),
        },
    )


def rebuild(
    data: Path, folder: Path, names: Sequence[str] = (), keep_in: Path | None = None
) -> None:
    known = [*RECIPES, NETWORK_FILE.stem]
    if unknown := set(names) - set(known):
        raise UsageError(f"no bundled model {unknown.pop()!r}; choose from {', '.join(known)}")
    for name in names or known:
        log.info("building %s", name)
        is_part = name not in RECIPES
        path = folder / (NETWORK_FILE.relative_to(BUNDLED) if is_part else f"{name}.npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        save_model(_foot_path(data) if is_part else build(name, data, keep_in), path)


def _foot_path(data: Path) -> Model:
    """No real IMU takes part, so all are left to test it."""
    with threadpool_limits(1):
        model = fit_foot_path(load_sets(data, *FOOT_PATH_SETS), SEED, lambda share: None)
    credits = {key: DATA_SETS[key].credit for key in FOOT_PATH_SETS}
    return replace(model, training={"seed": SEED, "data": credits})
