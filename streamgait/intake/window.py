"""A stream's latest rows, side by side in memory, so that a look at them copies nothing."""

import numpy as np

from streamgait.samples import Floats

SPARE = 1.25
"""Room over what is kept: rows then move once in every quarter of a window."""


class Window:
    """Rows `start` to `stop` of `times_s` and `values` are valid, until more are added."""

    __slots__ = ("start", "stop", "times_s", "values")

    def __init__(self, width: int) -> None:
        self.times_s, self.values = np.empty(0), np.empty((0, width))
        self.start = self.stop = 0

    def add(self, times_s: Floats, values: Floats) -> None:
        if self.stop + len(times_s) > len(self.times_s):
            self._make_room(len(times_s))
        at = self.stop
        self.stop += len(times_s)
        self.times_s[at : self.stop] = times_s
        self.values[at : self.stop] = values

    def _make_room(self, rows: int) -> None:
        kept = slice(self.start, self.stop)
        times_s, values = self.times_s[kept], self.values[kept]
        self.start, self.stop = 0, len(times_s)
        if (size := int(SPARE * (self.stop + rows))) > len(self.times_s):
            self.times_s, self.values = np.empty(size), np.empty((size, values.shape[1]))
        self.times_s[: self.stop], self.values[: self.stop] = times_s, values
