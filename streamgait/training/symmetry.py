"""Gait symmetry by the method of Wu: how well a classifier tells left stances from right ones.

J. Wu, kernel PCA with a support vector machine on six variables of the stance force curve. The
ROC area is the asymmetry: 0.5 means that the sides cannot be told apart.

Deviations: variables are standardised, and everything is fitted inside the folds. The paper's
parameters are used as they are, not searched again.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA, KernelPCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from streamgait.analysis.settings import Analysis
from streamgait.analysis.symmetry import six_variables
from streamgait.errors import DataError
from streamgait.events import Stance
from streamgait.recordings import errors_naming_file
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk

VARIABLES = ("Fz1", "Fz2", "Fz3", "Tz1", "Tz2", "Tz3")
FOLDS = 6
STRIDES_PER_UNIT = 5
"""Within one walk, this many consecutive strides stay in the same fold, since
neighbours are alike."""
MAX_STANCES = 200
"""The most stances of each foot that are used from one walk."""
Classifier = Callable[[], BaseEstimator]


def kernel_pca(degree: int = 3, components: int = 10) -> BaseEstimator:
    reduction = KernelPCA(components, kernel="poly", degree=degree, eigen_solver="dense")
    return make_pipeline(reduction, SVC(kernel="linear", C=0.75, max_iter=200_000))


CLASSIFIERS: dict[str, Classifier] = {
    "kernel PCA + linear SVM": kernel_pca,
    "linear PCA + linear SVM": lambda: make_pipeline(PCA(0.95), SVC(kernel="linear", C=0.75)),
    "linear SVM": partial(SVC, kernel="linear", C=0.45),
    "polynomial SVM": partial(SVC, kernel="poly", degree=3, coef0=1, C=0.85),
    # The paper's width of 900 is for unscaled variables.
    "Gaussian SVM": partial(SVC, kernel="rbf", C=0.65),
    "neural network": partial(
        MLPClassifier, (6,), solver="lbfgs", alpha=1, max_iter=40, random_state=0
    ),
}
PUBLISHED = dict(zip(CLASSIFIERS, (0.89, None, 0.83, 0.85, 0.85, 0.77), strict=True))
"""The paper's result for each classifier, where it gives one."""


@dataclass(frozen=True)
class Patterns:
    """The left and right stances that a classifier is to tell apart, as a row of variables each.

    `units` numbers the person, or the run of strides, that each row belongs to. A unit is never
    split between folds.
    """

    features: Floats
    is_left: Integers
    units: Integers

    @classmethod
    def of_people(cls, people: Sequence[Sequence[Stance]]) -> "Patterns":
        """Each person's median left and right stance, since the paper has one pattern a foot."""
        if len(people) < FOLDS:
            raise DataError(f"a cohort needs {FOLDS} people for its folds, not {len(people)}")
        rows = [np.median(side, axis=0) for stances in people for side in by_side(stances)]
        return cls(np.array(rows), np.tile([1, 0], len(people)), np.arange(len(rows)) // 2)

    @classmethod
    def of_walk(cls, left: Floats, right: Floats) -> "Patterns":
        """Equally many left and right stances of one walk, evenly spread if it is long."""
        count = min(len(left), len(right))
        if count < 2 * FOLDS:
            raise DataError(f"one walk needs {2 * FOLDS} stances of each foot, and has {count}")
        kept = np.linspace(0, count - 1, min(count, MAX_STANCES)).round().astype(int)
        units = np.arange(len(kept)) // min(STRIDES_PER_UNIT, len(kept) // FOLDS)
        return cls(
            np.vstack([left[kept], right[kept]]), np.repeat([1, 0], len(kept)), np.tile(units, 2)
        )

    def swapped(self, rng: np.random.Generator) -> "Patterns":
        """These patterns with left and right exchanged in a random half of the units."""
        flips = rng.integers(2, size=self.units.max() + 1)
        return Patterns(self.features, self.is_left ^ flips[self.units], self.units)


def stances_by_person(
    walks: Iterable[Walk], model: str | None, analysis: Analysis
) -> list[list[Stance]]:
    people: dict[str, list[Stance]] = {}
    for walk in walks:
        with errors_naming_file(walk.name):
            stances = [event for event in walk.events(model, analysis) if isinstance(event, Stance)]
            by_side(stances)
        people.setdefault(walk.person, []).extend(stances)
    return list(people.values())


def differences(patterns: Patterns) -> list[dict[str, str | float]]:
    """Each variable's median on each side and their difference, in physical units."""
    left = np.median(patterns.features[patterns.is_left == 1], axis=0)
    right = np.median(patterns.features[patterns.is_left == 0], axis=0)
    units = ["body weights"] * 3 + ["% of stance"] * 3
    return [
        {
            "variable": name,
            "unit": unit,
            "left": round(a, 3),
            "right": round(b, 3),
            "difference": round(a - b, 3),
        }
        for name, unit, a, b in zip(VARIABLES, units, left.tolist(), right.tolist(), strict=True)
    ]


def by_side(stances: Sequence[Stance]) -> tuple[Floats, Floats]:
    """The six variables of the left stances and of the right ones. Both feet must have some."""
    left, right = (
        np.array([six_variables(s) for s in stances if s.side == side])
        for side in ("left", "right")
    )
    if not len(left) or not len(right):
        raise DataError("symmetry needs stances of both feet, from force or pressure")
    return left, right


def held_out_scores(classifier: Classifier, patterns: Patterns) -> Floats:
    """Each pattern's score from the fold in which its unit was left out."""
    folds = patterns.units * FOLDS // (patterns.units.max() + 1)
    scores = np.empty(len(folds))
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        for fold in range(FOLDS):
            test = folds == fold
            model = make_pipeline(StandardScaler(), classifier())
            model.fit(patterns.features[~test], patterns.is_left[~test])
            if hasattr(model, "decision_function"):
                scores[test] = model.decision_function(patterns.features[test])
            else:
                scores[test] = model.predict_proba(patterns.features[test])[:, 1]
    return scores


def roc_area(classifier: Classifier, patterns: Patterns) -> float:
    return float(roc_auc_score(patterns.is_left, held_out_scores(classifier, patterns)))


@dataclass(frozen=True)
class Separation:
    """The result of a symmetry test: how well one classifier tells left stances from right ones.

    `area` is the ROC area, and `low` to `high` its 95% bootstrap interval over units. `p_value` is
    how often randomly swapped sides do as well. `scores` are the patterns' held-out scores.
    """

    area: float
    low: float
    high: float
    p_value: float
    scores: Floats

    def figures(self) -> dict[str, float]:
        shown = {"roc_area": self.area, "low": self.low, "high": self.high, "p_value": self.p_value}
        return {name: round(value, 3) for name, value in shown.items()}


def separation(
    classifier: Classifier, patterns: Patterns, permutations: int, seed: int = 0
) -> Separation:
    rng = np.random.default_rng(seed)
    scores = held_out_scores(classifier, patterns)
    area = float(roc_auc_score(patterns.is_left, scores))
    left, count = patterns.is_left == 1, int(patterns.units.max()) + 1
    wins = (np.sign(scores[left, None] - scores[~left]) + 1) / 2
    draws = rng.multinomial(count, np.full(count, 1 / count), 1000)
    of_left, of_right = draws[:, patterns.units[left]], draws[:, patterns.units[~left]]
    pairs = of_left.sum(axis=1) * of_right.sum(axis=1)
    resampled = ((of_left @ wins) * of_right).sum(axis=1) / pairs
    low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
    as_good = sum(roc_area(classifier, patterns.swapped(rng)) >= area for _ in range(permutations))
    return Separation(area, low, high, (as_good + 1) / (permutations + 1), scores)


def component_sweep(patterns: Patterns) -> dict[int, dict[int, float]]:
    """The ROC area for each polynomial degree and number of components."""
    return {
        degree: {
            count: roc_area(partial(kernel_pca, degree, count), patterns)
            for count in range(1, most + 1)
        }
        for degree, most in ((1, 6), (2, 16), (3, 16))
    }


def score_stances(left: Floats, right: Floats) -> float:
    """The kernel PCA score of one walker's recent stances."""
    return roc_area(kernel_pca, Patterns.of_walk(left, right))


def score_now(left: Floats, right: Floats) -> Future[float]:
    """A scorer for `Analysis.kpca` that fits before it returns. It suits files, not live use."""
    done: Future[float] = Future()
    done.set_result(score_stances(left, right))
    return done
