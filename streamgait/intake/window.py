"""A stream's latest rows, which are joined only when a judge looks at them."""

import numpy as np

from streamgait.samples import Floats


class Window:
    __slots__ = ("_times_s", "_values")

    def __init__(self) -> None:
        self._times_s: list[Floats] = []
        self._values: list[Floats] = []

    def add(self, times_s: Floats, values: Floats) -> None:
        self._times_s.append(times_s.copy())  # Whoever gets these rows may change them.
        self._values.append(values.copy())

    def rows(self) -> tuple[Floats, Floats]:
        self._times_s = [np.concatenate(self._times_s)]
        self._values = [np.concatenate(self._values)]
        return self._times_s[0], self._values[0]

    def drop(self, count: int) -> None:
        """Forget the first of the `rows` just seen."""
        self._times_s[0], self._values[0] = self._times_s[0][count:], self._values[0][count:]
