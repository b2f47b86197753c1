"""Fits the five regressions of Lai et al. (2009), searching the paper's grids.

Deviations: the paper picks parameters by test error. Here they are picked on training people who
are held out in turn, once for k = 1, and serve every k. The search uses at most SEARCH_ROWS
cycles, and the solver stops at MAX_ITERATIONS, since large C on noise hardly converges.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold
from sklearn.svm import SVR

from streamgait._util.progress import Progress
from streamgait.analysis.clearance.forecast import HORIZON, LEVELS
from streamgait.events import ToeCycle
from streamgait.models import Model
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk
from streamgait.training.fit.forecast import check_enough, clearances

SEARCH_ROWS, MAX_ITERATIONS = 240, 20_000
_SVR_GRID = [0.1, 1, 10, 100, 1000], np.arange(1, 9) / 10  # C and epsilon
Setting = tuple[float, ...]
"""One point of a grid: the kernel's degree, gamma or spread, and for an SVR also C and epsilon."""
GRIDS: dict[str, list[Setting]] = {
    "ls": [(1,)],
    "grnn": [(spread,) for spread in np.arange(5, 251) / 5],
    "linear": list(product([1], *_SVR_GRID)),
    "polynomial": list(product([2, 3, 4], *_SVR_GRID)),
    "gaussian": list(product([0.5, 0.05, 0.005], *_SVR_GRID)),
}
TITLES = {
    "ls": "least squares",
    "grnn": "a general regression neural network",
    "linear": "linear SVR",
    "polynomial": "polynomial SVR",
    "gaussian": "Gaussian SVR",
}


@dataclass(frozen=True)
class Regression:
    """A fitted regression of toe clearance, in the form that all five of Lai's methods share.

    That form is a weighted sum of kernels. `shape` is a polynomial kernel's degree, or else gamma.
    """

    kernel: str
    vectors: Floats
    coefficients: Floats
    intercept: float
    shape: float

    def predict(self, features: Floats) -> Floats:
        if self.kernel == "polynomial":
            similarity = (features @ self.vectors.T + 1) ** self.shape
        else:
            distances = cdist(features, self.vectors, "sqeuclidean")
            similarity = np.exp(np.maximum(-self.shape * distances, -80))
        if self.kernel == "grnn":
            similarity /= similarity.sum(axis=1, keepdims=True)
        predictions: Floats = similarity @ self.coefficients + self.intercept
        return predictions


def estimator(kind: str, setting: Setting) -> LinearRegression | SVR:
    if kind == "ls":
        return LinearRegression()
    shape, penalty, epsilon = setting
    kernels: dict[str, dict[str, str | float]] = {
        "linear": {"kernel": "linear"},
        "polynomial": {"kernel": "poly", "degree": int(shape), "gamma": 1, "coef0": 1},
        "gaussian": {"kernel": "rbf", "gamma": shape},
    }
    return SVR(C=penalty, epsilon=epsilon, max_iter=MAX_ITERATIONS, **kernels[kind])


def regress(kind: str, setting: Setting, features: Floats, targets: Floats) -> Regression:
    shape = setting[0]
    if kind == "grnn":  # The spread is the distance at which a weight is one half.
        return Regression("grnn", features, targets, 0.0, np.log(2) / shape**2)
    machine = estimator(kind, setting)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        machine.fit(features, targets)
    intercept = np.ravel(machine.intercept_).item()
    if kind in ("ls", "linear"):
        return Regression("polynomial", np.atleast_2d(machine.coef_), np.ones(1), intercept - 1, 1)
    return Regression(kind, machine.support_vectors_, machine.dual_coef_[0], intercept, shape)


def pairs(walks: Sequence[Walk], k: int) -> tuple[Floats, Floats, Integers]:
    """Each cycle's features, the clearance k strides later, and a number for the person."""
    people = sorted({walk.person for walk in walks})
    rows = []
    for walk in walks:
        truth = clearances(walk)
        for cycle in walk.swings:
            if isinstance(cycle, ToeCycle) and (cycle.side, cycle.stride + k) in truth:
                later = truth[cycle.side, cycle.stride + k]
                rows.append([people.index(walk.person), later, *cycle.features])
    check_enough(len(rows))
    table = np.array(rows)
    return table[:, 2:], table[:, 1], table[:, 0].astype(int)


def scaling(kind: str, features: Floats) -> tuple[Floats, Floats]:
    """The mean to subtract from the features, and the spread to divide them by.

    The GRNN is not scaled, since the paper's spreads are in the features' own units. A polynomial
    kernel needs feature vectors with a length of about 1.
    """
    spread = (features.std(axis=0) + 1e-9) * (3 if kind == "polynomial" else 1)
    return features.mean(axis=0), np.ones_like(spread) if kind == "grnn" else spread


def search(kind: str, features: Floats, targets: Floats, people: Integers, seed: int) -> Setting:
    """The setting in the grid with the least held-out error, on a random sample of the cycles."""
    rows = np.sort(np.random.default_rng(seed).permutation(len(targets))[:SEARCH_ROWS])
    sample = features[rows], targets[rows], people[rows]
    return min(GRIDS[kind], key=lambda setting: (_cv_errors(kind, setting, *sample) ** 2).mean())


def _cv_errors(
    kind: str, setting: Setting, features: Floats, targets: Floats, people: Integers
) -> Floats:
    """The errors of three-fold cross-validation by person, or by time with too few people."""
    groups = people if len(set(people)) >= 3 else np.arange(len(targets)) * 3 // len(targets)
    errors = np.empty(len(targets))
    for train, test in GroupKFold(3).split(features, groups=groups):
        fit = regress(kind, setting, features[train], targets[train])
        errors[test] = targets[test] - fit.predict(features[test])
    return errors


def fit_lai2009(walks: Sequence[Walk], seed: int, progress: Progress, kind: str) -> Model:
    features, targets, people = pairs(walks, 1)
    mean, spread = scaling(kind, features)
    setting = search(kind, (features - mean) / spread, targets, people, seed)
    arrays, errors = {"mean": mean, "spread": spread}, []
    for k in range(1, HORIZON + 1):
        features, targets, people = pairs(walks, k)
        features = (features - mean) / spread
        fit = regress(kind, setting, features, targets)
        arrays[f"vectors_{k}"], arrays[f"coefficients_{k}"] = fit.vectors, fit.coefficients
        arrays[f"constants_{k}"] = np.array([fit.intercept, fit.shape])
        errors.append(np.quantile(_cv_errors(kind, setting, features, targets, people), LEVELS))
        progress(k / HORIZON)
    return Model(
        f"lai2009-{kind}",
        "lai2009",
        "clearance",
        (),
        0.0,
        0.0,
        f"toe clearance from toe acceleration by {TITLES[kind]}, after Lai et al. (2009)",
        {"kernel": fit.kernel, "setting": [float(value) for value in setting]},
        arrays=arrays | {"errors": np.array(errors)},
    )
