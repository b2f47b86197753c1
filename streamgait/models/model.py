"""A loaded model, which checks what is asked of it: kernels do not check their bounds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from streamgait.errors import ModelError
from streamgait.samples import Floats

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Model:
    """A trained model. One instance serves any number of devices."""

    name: str
    method: str
    sensor: str
    inputs: tuple[str, ...]
    rate_hz: float
    max_delay_s: float
    description: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)
    accuracy: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    _prepared: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def expect(self, condition: bool, complaint: str) -> None:
        if not condition:
            raise ModelError(f"{self.name}: the model is damaged: {complaint}")

    def array(self, name: str, *shape: int | None) -> Floats:
        """A finite array of this shape, in which None stands for any length."""
        self.expect(name in self.arrays, f"it lacks the array {name!r}")
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            length > 0 and wanted in (None, length)
            for wanted, length in zip(shape, array.shape, strict=True)
        )
        self.expect(fits, f"{name!r} has the shape {array.shape}")
        self.expect(bool(np.isfinite(array).all()), f"{name!r} is not finite")
        return array

    def number(self, name: str) -> float:
        value = self.parameters.get(name, math.nan)
        self.expect(isinstance(value, int | float) and math.isfinite(value), f"it lacks {name!r}")
        return float(value)

    def prepared(self, key: str, prepare: Callable[["Model"], T]) -> T:
        """The arrays as a kernel wants them, made once for all devices."""
        if key not in self._prepared:
            self._prepared[key] = prepare(self)
        result: T = self._prepared[key]
        return result
