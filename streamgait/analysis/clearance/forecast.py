"""Forecasts toe clearance one to five strides ahead, with an interval that adapts to the walker."""

import math
from abc import ABC, abstractmethod
from bisect import bisect
from collections import deque
from itertools import product
from operator import mul

import numpy as np

from streamgait.analysis.clearance.swing import MIN_FOR_LEVEL
from streamgait.analysis.strides import OTHER_SIDE
from streamgait.analysis.toe_cycle import FEATURE_COUNT
from streamgait.channels import SIDES, Side
from streamgait.errors import ModelError
from streamgait.events import Event, Mtc, MtcForecast, ToeCycle
from streamgait.kernels.svm import RBF_WIDTH, pack_rbf, polynomial_sum, rbf_sum
from streamgait.models import Model
from streamgait.samples import Floats

HORIZON = 5
"""The most strides ahead that are forecast. `k` counts them from 1."""
LEVELS = np.linspace(0.01, 0.99, 99)
"""A model holds its errors' quantiles at these levels, for each k."""
LOW, HIGH = 4, 94
"""The positions in LEVELS of 5% and 95%, which bound a forecast's interval."""
IMU_ERROR_MM = 7.0
"""The standard error of an IMU's clearance that does not state its own."""


class Forecaster(ABC):
    """The base of the methods that forecast a foot's toe clearance in its next strides.

    With `low_mm`, each forecast also gives the probability of a clearance below that.
    """

    needs_cycles = False
    """Whether it needs `ToeCycle` events, which the meters otherwise do not compute."""

    def __init__(self, model: Model, low_mm: float | None) -> None:
        self._low_mm = low_mm
        self._errors: list[list[float]] = model.prepared(
            "errors", lambda model: model.array("errors", HORIZON, len(LEVELS)).tolist()
        )
        self._sd_mm: dict[Side, float] = {}

    @abstractmethod
    def observe(self, event: Mtc | ToeCycle) -> list[Event]:
        """The forecasts that follow from this event."""

    def _note_error(self, swing: Mtc) -> None:
        if swing.method == "imu":
            self._sd_mm[swing.side] = swing.sd_mm or self._sd_mm.get(swing.side, IMU_ERROR_MM)

    def _forecast(
        self, event: Mtc | ToeCycle, k: int, mtc_mm: float, scale: float, measure: str = "mtc"
    ) -> MtcForecast:
        """The event for `k` strides ahead. `scale` turns the model's error quantiles into mm."""
        errors = self._errors[k - 1]
        if sd_mm := self._sd_mm.get(event.side):
            scale = math.hypot(scale, sd_mm * 3.29 / (errors[HIGH] - errors[LOW] or 1.0))
        p_below = None
        if self._low_mm is not None:
            p_below = _share_below(errors, (self._low_mm - mtc_mm) / scale)
        return MtcForecast(
            event.device,
            event.side,
            event.time_s,
            event.detected_s,
            event.stride + k,
            k,
            round(mtc_mm * 100) / 100,
            round((mtc_mm + scale * min(errors[LOW], 0.0)) * 100) / 100,
            round((mtc_mm + scale * max(errors[HIGH], 0.0)) * 100) / 100,
            p_below,
            measure,
        )


def _share_below(quantiles: list[float], value: float) -> float:
    rank = bisect(quantiles, value)
    if rank in (0, len(quantiles)):
        return 0.995 if rank else 0.005  # The training data say no more about the tails.
    below, above = quantiles[rank - 1], quantiles[rank]
    return round((rank + (value - below) / (above - below)) / 100, 3)


class ClearanceHistory:
    """Running statistics of one foot's toe clearances, from which its next ones are forecast.

    `level`, `trend` and `recent` are moving averages, and `last` is the latest clearance, all with
    outliers limited. `scatter` is the mean distance from the trend. `recent_sd` is the spread
    around the level, which reacts at once to an outlier.
    """

    SLOW, FAST = 0.08, 0.35
    """The newest stride's weight in `level` and in `trend`."""
    PRIOR_SCATTER_MM, PRIOR_STRIDES, SCATTER_MEMORY = 2.6, 4, 20
    """The scatter at the start, the strides that it counts as, and the most strides averaged."""
    FEATURE_COUNT = 6
    RECENT = 0.3
    """The newest stride's weight in `recent` and `recent_sd`, which follow a changing gait."""

    def __init__(self) -> None:
        self.count = 0
        self.level = self.trend = self.last = 0.0
        self.recent = 0.0
        self.scatter = self.recent_sd = self.PRIOR_SCATTER_MM

    def add(self, mtc_mm: float) -> None:
        self.count += 1
        if self.count == 1:
            self.level = self.trend = self.last = self.recent = mtc_mm
            return
        # One high step widens the interval at once, but only a second one moves the forecast much.
        limit = 6 * max(self.scatter, self.recent_sd) if self.count > 3 else math.inf
        self.recent += self.RECENT * min(max(mtc_mm - self.recent, -limit), limit)
        self.recent_sd = math.sqrt(
            self.recent_sd**2 + self.RECENT * ((mtc_mm - self.level) ** 2 - self.recent_sd**2)
        )
        # A stumble or a step over something says little about the next stride.
        limit = 4 * self.scatter if self.count > 3 else math.inf
        self.last = self.trend + min(max(mtc_mm - self.trend, -limit), limit)
        deviation = min(abs(mtc_mm - self.trend), 6 * self.scatter)
        memory = min(self.count - 1 + self.PRIOR_STRIDES, self.SCATTER_MEMORY)
        self.scatter = max(self.scatter + (deviation - self.scatter) / memory, 0.05)
        early = 2 / (self.count + 1)  # A walk's first strides are the least typical.
        self.level += max(early, self.SLOW) * (self.last - self.level)
        self.trend += max(early, self.FAST) * (self.last - self.trend)

    def features(self, other: "ClearanceHistory") -> list[float]:
        """The regression's inputs. It predicts how far a clearance will be from `level`."""
        prior_weight = 1 / self.count**2  # lets the first forecasts lean on the population
        other_deviation = other.last - other.level
        return [
            self.trend - self.level,
            self.last - self.level,
            other_deviation,
            self.scatter,
            prior_weight,
            prior_weight * self.level,
        ]


class AdaptiveForecaster(Forecaster):
    """The default forecaster of toe clearance, which adapts to each foot's own level and scatter.

    It forecasts as soon as a swing's clearance is known. For a foot whose swings rarely have a
    minimum, it forecasts the height in mid-swing instead.
    """

    RECENT_SHARE, OTHER_FOOT_SHARE = 0.5, 0.5
    """The weight of the recent mean in a forecast, and of the other foot's spread in its
    interval."""
    RECENT_SWINGS, RARE, COMMON = 10, 0.3, 0.6
    """If at most the RARE share of this many last swings have a minimum, the height in mid-swing is
    forecast. From the COMMON share on, the minimum is forecast again."""

    def __init__(self, model: Model, low_mm: float | None) -> None:
        super().__init__(model, low_mm)
        self._weights: list[list[float]] = model.prepared(
            "weights",
            lambda model: model.array("weights", HORIZON, ClearanceHistory.FEATURE_COUNT).tolist(),
        )
        self._histories = {key: ClearanceHistory() for key in product(SIDES, ("mtc", "mid_swing"))}
        self._minima = {side: deque[bool](maxlen=self.RECENT_SWINGS) for side in SIDES}
        self._measures = dict.fromkeys(SIDES, "mtc")

    def observe(self, event: Mtc | ToeCycle) -> list[Event]:
        if not isinstance(event, Mtc):
            return []
        self._note_error(event)
        for measure, height_mm in (("mtc", event.mtc_mm), ("mid_swing", event.mid_swing_mm)):
            if height_mm is not None:
                self._histories[event.side, measure].add(height_mm)
        measure = self._measure_after(event)
        if not (history := self._histories[event.side, measure]).count:
            return []
        other = (
            self._histories[OTHER_SIDE[event.side], measure] if event.side else ClearanceHistory()
        )
        features = history.features(other)
        scale = max(history.scatter, history.recent_sd, self.OTHER_FOOT_SHARE * other.recent_sd)
        forecasts: list[Event] = []
        for k, weights in enumerate(self._weights, 1):
            learnt_mm = history.level + sum(map(mul, weights, features))
            height_mm = learnt_mm + self.RECENT_SHARE * (history.recent - learnt_mm)
            forecasts.append(self._forecast(event, k, height_mm, scale, measure))
        return forecasts

    def _measure_after(self, swing: Mtc) -> str:
        minima = self._minima[swing.side]
        if swing.mid_swing_mm is not None:
            minima.append(swing.mtc_mm is not None)
            share = sum(minima) / len(minima)
            if share >= self.COMMON:
                self._measures[swing.side] = "mtc"
            elif share <= self.RARE and len(minima) >= MIN_FOR_LEVEL:
                self._measures[swing.side] = "mid_swing"
        return self._measures[swing.side]


class LaiForecaster(Forecaster):
    """Forecasts toe clearance from the toe's acceleration, by the method of Lai et al.

    D. T. H. Lai et al., "k-step ahead prediction of minimum toe clearance", 2009. It forecasts from
    one cycle's nine features alone, at the toe off that ends that cycle. Deviations: features are
    standardised, and the interval comes from errors on held-out people.
    """

    needs_cycles = True

    def __init__(self, model: Model, low_mm: float | None) -> None:
        super().__init__(model, low_mm)
        self._mean, self._spread = (model.array(name, FEATURE_COUNT) for name in ("mean", "spread"))
        self._regressors = model.prepared(
            "regressors", lambda model: [_Regressor(model, k) for k in range(1, HORIZON + 1)]
        )

    def observe(self, event: Mtc | ToeCycle) -> list[Event]:
        if isinstance(event, Mtc):
            self._note_error(event)
            return []
        features = (np.array(event.features) - self._mean) / self._spread
        return [
            self._forecast(event, k, regressor.predict(features), 1.0)
            for k, regressor in enumerate(self._regressors, 1)
        ]


class _Regressor:
    """The regression by which a `LaiForecaster` predicts the clearance `k` strides ahead.

    A linear regression is stored as a polynomial of degree 1 with a single vector.
    """

    def __init__(self, model: Model, k: int) -> None:
        self._kernel = model.parameters.get("kernel")
        model.expect(self._kernel in ("polynomial", "gaussian", "grnn"), "its kernel is unknown")
        self._vectors = model.array(f"vectors_{k}", None, FEATURE_COUNT)
        self._coefficients = model.array(f"coefficients_{k}", len(self._vectors))
        self._intercept, self._shape = model.array(f"constants_{k}", 2).tolist()
        if self._kernel != "polynomial":
            self._machine = pack_rbf(self._vectors, self._coefficients, self._shape)
            self._density = pack_rbf(self._vectors, np.ones(len(self._vectors)), self._shape)

    def predict(self, features: Floats) -> float:
        if self._kernel == "polynomial":
            total = polynomial_sum(features, self._vectors, self._coefficients, int(self._shape))
        else:
            single = np.zeros(RBF_WIDTH, np.float32)
            single[:FEATURE_COUNT] = features
            total = rbf_sum(single, self._machine, self._shape)
            if self._kernel == "grnn":
                total /= rbf_sum(single, self._density, self._shape)
        return float(total + self._intercept)


FORECASTERS: dict[str, type[Forecaster]] = {
    "clearance": AdaptiveForecaster,
    "lai2009": LaiForecaster,
}


def build_forecaster(model: Model, low_mm: float | None) -> Forecaster:
    if model.method not in FORECASTERS:
        raise ModelError(f"{model.name}: its method {model.method!r} does not forecast clearance")
    return FORECASTERS[model.method](model, low_mm)
