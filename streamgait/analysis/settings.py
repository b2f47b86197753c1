"""The choices that shape the analyses."""

import os
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Self

from streamgait.analysis.baseline import Baseline
from streamgait.errors import UsageError
from streamgait.models import Model, load_model
from streamgait.samples import Floats

Scorer = Callable[[Floats, Floats], Future[float]]
"""Starts to score how well left and right stances, a row each, can be told apart."""
Offset = tuple[float, float] | tuple[float, float, float]
"""How far a point lies ahead of and below a sensor, and perhaps towards the other foot."""


@dataclass(frozen=True)
class Analysis:
    """What to derive from the heel strikes and toe offs, and how."""

    forecaster: str | os.PathLike[str] | Model = "clearance"
    low_mtc_mm: float | None = None
    """Forecasts give the probability of a clearance below this."""
    toe_offset_mm: Offset | None = None
    """The point whose clearance a foot IMU gives, in place of the usual toe marker's."""
    weight_n: float | None = None
    """Body weight. By default it is estimated from the force."""
    symmetry: bool = True
    baseline: Baseline | None = None
    """An earlier visit to compare with. By default the walk's first strides are the baseline."""
    kpca: Scorer | None = None
    details: bool = False
    """Also report `Stance` and `ToeCycle` events."""

    def __post_init__(self) -> None:
        if self.weight_n is not None and not 0 < self.weight_n < 1e4:
            raise UsageError(f"a body weight of {self.weight_n:g} N is not possible")
        if self.low_mtc_mm is not None and not abs(self.low_mtc_mm) < 1e3:
            raise UsageError(f"a toe clearance of {self.low_mtc_mm:g} mm is not possible")
        if self.toe_offset_mm and not all(abs(size) < 500 for size in self.toe_offset_mm):
            raise UsageError("the toe's offset from the sensor must be within 500 mm")

    def loaded(self) -> Self:
        """The same with its forecaster in memory, so that many engines share one."""
        return replace(self, forecaster=load_model(self.forecaster))
