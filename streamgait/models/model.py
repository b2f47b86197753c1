"""The `Model` class, a trained model in memory."""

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
    """A trained event detector or toe clearance forecaster, as its weights and their description.

    Get one from `load_model`, and pass it as `model=` to `detect`, `Engine` or `Pipeline`. It holds
    no state of a walk, so one instance serves any number of devices.

    Attributes:
        name: The name by which messages refer to the model.
        method: The algorithm that runs the model, such as "insole" or "pant2014".
        sensor: The kind of sensor that it is for: "insole", "imu" or "markers". A forecaster has
            "clearance" here.
        inputs: The quantities that it needs from a foot, such as "force" or "gyr_x".
        rate_hz: The rate that it runs at. Samples at another rate are resampled.
        max_delay_s: The longest time that may pass between an event and its detection.
        description: The model in a few words.
        parameters: The method's settings, by name.
        training: What the model was trained on.
        accuracy: How well it did when tested, and on what.
        arrays: The trained weights, by name.

    The methods are for the code that runs a model. They check what they return, because the
    compiled kernels do not check array bounds.
    """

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
        """Unless `condition` holds, raise a ModelError that calls the model damaged."""
        if not condition:
            raise ModelError(f"{self.name}: the model is damaged: {complaint}")

    def array(self, name: str, *shape: int | None) -> Floats:
        """The array of this name, checked to be finite and of this shape. None means any length."""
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
        """The parameter of this name, checked to be a finite number."""
        value = self.parameters.get(name, math.nan)
        self.expect(isinstance(value, int | float) and math.isfinite(value), f"it lacks {name!r}")
        return float(value)

    def prepared(self, key: str, prepare: Callable[["Model"], T]) -> T:
        """The result of `prepare(self)`, computed once and cached under `key`.

        Detectors use this to arrange the arrays for their kernels once for all devices.
        """
        if key not in self._prepared:
            self._prepared[key] = prepare(self)
        result: T = self._prepared[key]
        return result
