"""What a sensor's samples do in each second: whether they are valid, change, or show motion."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamgait.channels import parse_channel
from streamgait.samples import Floats

STILL_RANGE = {"acc": 3.0, "gyr": 60.0, "toe": 100.0}
"""In m/s2, deg/s and mm. Within a second, sway keeps every axis inside this range, and a step does
not. A force has no such range, since its gain is unknown."""
LARGEST_VALUE = 1e12
"""A value beyond this is garbled, and the engine takes it for missing."""
MAX_PIECES = 64
"""Blocks that are kept before they are summed up. It bounds the memory, whatever the rate."""


@dataclass(frozen=True, slots=True)
class Second:
    """One second of samples. `is_valid` means that it holds any value at all."""

    is_valid: bool
    moves: bool


class Activity:
    """Sums up one set of channels second by second, however its samples are cut into blocks."""

    def __init__(self, names: Sequence[str]) -> None:
        channels = [parse_channel(name) for name in names]
        self._still = np.array([STILL_RANGE.get(c.role, np.inf) / abs(c.gain) for c in channels])
        self._number = -1
        self._pieces: list[Floats] = []
        """The rows of the second that has begun."""
        self._whole_range = np.full((2, len(names)), np.nan)

    def take(self, times_s: Floats, values: Floats) -> list[Second]:
        """The seconds that these rows complete. A second without any row is left out."""
        if int(times_s.item(-1)) == self._number and len(self._pieces) < MAX_PIECES:
            self._pieces.append(values)
            return []
        seconds, cuts = [], np.flatnonzero(np.diff(times_s.astype(int))) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(times_s)]):
            if (number := int(times_s.item(start))) != self._number:
                seconds += self.flush()
            self._number = number
            self._pieces = [_extremes(*self._pieces, values[start:stop])]
        return seconds

    def flush(self) -> list[Second]:
        """End the second that has begun, if any."""
        if not self._pieces:
            return []
        own, self._pieces = _extremes(*self._pieces), []
        own = np.where(np.abs(own) < LARGEST_VALUE, own, np.nan)
        self._whole_range = _extremes(self._whole_range, own)
        return [Second(bool(np.isfinite(own).any()), bool((own[1] - own[0] > self._still).any()))]

    @property
    def constant_values(self) -> list[float]:
        """Each channel's size, if no channel has changed in any second so far. Else it is empty."""
        low, high = self._whole_range[:, np.isfinite(self._whole_range).all(axis=0)]
        return [] if (low < high).any() else np.abs(low).tolist()


def _extremes(*pieces: Floats) -> Floats:
    """A row of each column's lowest value, and a row of its highest. NaN is passed over."""
    rows = np.concatenate(pieces)
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])
