"""Fits the default clearance forecaster, and scores any forecaster beside four baselines."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import Ridge

from streamgait._util.progress import Progress
from streamgait.analysis.clearance.forecast import (
    HORIZON,
    LEVELS,
    ClearanceHistory,
    build_forecaster,
)
from streamgait.analysis.strides import OTHER_SIDE
from streamgait.channels import SIDES, Side
from streamgait.errors import DataError
from streamgait.events import Mtc, MtcForecast
from streamgait.models import Model
from streamgait.training.data.walks import Walk

FIRST_SCORED_STRIDE = 5
"""Forecasts count once they are made from a foot's fifth swing or a later one."""
BASELINES = ("population mean", "last value", "running mean", "weighted mean")
SMOOTHING = 0.3
"""The weight of the newest clearance in the baseline "weighted mean"."""
MIN_SWINGS = 30


def clearances(walk: Walk) -> dict[tuple[Side, int], float]:
    """The walk's minimum toe clearances in mm, by side and stride."""
    return {
        (event.side, event.stride): event.mtc_mm
        for event in walk.swings
        if isinstance(event, Mtc) and event.mtc_mm is not None
    }


def check_enough(count: int) -> None:
    if count < MIN_SWINGS:
        raise DataError(
            f"only {count} swings with a toe clearance to learn from; a forecaster needs "
            f"{MIN_SWINGS} or more, from toe markers or foot IMUs"
        )


def fit_clearance(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    """Fit a ridge regression for each number of strides ahead.

    It works in units of each walker's own scatter, so that an erratic walker does not dominate.
    """
    rows: dict[int, list[list[float]]] = defaultdict(list)
    for walk in walks:
        truth, histories = clearances(walk), {side: ClearanceHistory() for side in SIDES}
        for event in walk.swings:
            if isinstance(event, Mtc) and event.mtc_mm is not None:
                history = histories[event.side]
                history.add(event.mtc_mm)
                other = histories[OTHER_SIDE[event.side]] if event.side else ClearanceHistory()
                for k in range(1, HORIZON + 1):
                    if (later := truth.get((event.side, event.stride + k))) is not None:
                        row = [later - history.level, *history.features(other)]
                        rows[k].append([value / history.scatter for value in row])
    check_enough(len(rows[HORIZON]))
    weights, errors = [], []
    for k in range(1, HORIZON + 1):
        table = np.array(rows[k])
        ridge = Ridge(fit_intercept=False).fit(table[:, 1:], table[:, 0])
        weights.append(ridge.coef_)
        errors.append(np.quantile(table[:, 0] - ridge.predict(table[:, 1:]), LEVELS))
    progress(1.0)
    return Model(
        "clearance",
        "clearance",
        "clearance",
        (),
        0.0,
        0.0,
        "toe clearance 1 to 5 strides ahead, learning the walker as they walk",
        arrays={"weights": np.array(weights), "errors": np.array(errors)},
    )


@dataclass(frozen=True)
class ScoredForecast:
    """One forecast of toe clearance, paired with the true clearance in order to score it.

    The forecast was made `k` strides ahead. `predictions_mm` holds the model's value and each
    baseline's. `covered` says whether the truth lay within the model's interval.
    """

    person: str
    k: int
    truth_mm: float
    predictions_mm: dict[str, float]
    covered: bool


def scored_forecasts(
    model: Model, training: Sequence[Walk], test: Sequence[Walk]
) -> Iterator[ScoredForecast]:
    """Run a forecaster over the test walks. The training walks give the population mean."""
    population = float(np.mean([mm for walk in training for mm in clearances(walk).values()]))
    for walk in test:
        truth, forecaster = clearances(walk), build_forecaster(model, None)
        seen: dict[Side, list[float]] = defaultdict(list)
        weighted: dict[Side, float] = {}
        for event in walk.swings:
            past = seen[event.side]
            if isinstance(event, Mtc) and event.mtc_mm is not None:
                past.append(event.mtc_mm)
                before = weighted.get(event.side, event.mtc_mm)
                weighted[event.side] = before + SMOOTHING * (event.mtc_mm - before)
            for forecast in forecaster.observe(event):
                assert isinstance(forecast, MtcForecast)
                truth_mm = truth.get((forecast.side, forecast.stride))
                truth_mm = truth_mm if forecast.measure == "mtc" else None
                if truth_mm is not None and past and event.stride + 1 >= FIRST_SCORED_STRIDE:
                    simple = population, past[-1], sum(past) / len(past), weighted[event.side]
                    baselines_mm = dict(zip(BASELINES, simple, strict=True))
                    predictions_mm = {"model": forecast.mtc_mm, **baselines_mm}
                    covered = forecast.low_mm <= truth_mm <= forecast.high_mm
                    yield ScoredForecast(walk.person, forecast.k, truth_mm, predictions_mm, covered)


def rmse_mm(scored: Sequence[ScoredForecast], name: str = "model") -> list[float | None]:
    """The RMS error of the model or of a baseline, for each number of strides ahead."""
    errors = [
        [one.predictions_mm[name] - one.truth_mm for one in scored if one.k == k]
        for k in range(1, HORIZON + 1)
    ]
    return [round(float(np.sqrt(np.mean(np.square(own)))), 2) if own else None for own in errors]


def coverage(scored: Sequence[ScoredForecast]) -> float | None:
    """The share of forecasts whose interval held the true clearance."""
    return round(sum(forecast.covered for forecast in scored) / len(scored), 3) if scored else None
