"""Blocks: the form in which samples reach the engine."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamgait._util.conversion import as_floats, as_seconds
from streamgait.errors import DataError

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]


class Block:
    """A run of consecutive samples from one device, which is what `Engine.push` takes.

    Args:
        channels: A name for each column, in streamgait's own form, such as `left_force` or
            `right_gyr_x [rad/s]`. A name without a unit in brackets means m/s2, deg/s, mm or
            degrees. Force may be in any unit.
        values: One row for each sample, and one column for each channel. A single channel may be a
            flat array. NaN, pandas' NA or a mask marks a missing value.
        times_s: The time of each sample, as seconds, dates or durations. They may start anywhere.
            They may be None if the engine was given a rate.

    The attributes of the same names hold these as a tuple and as float64 arrays. `len(block)` is
    the number of samples, and `block[start:stop]` is a block of those rows.

    Raises:
        StreamgaitError: If the values are not numbers, or the shapes do not match.
    """

    __slots__ = ("channels", "clock_checked", "times_s", "values")

    def __init__(
        self, channels: Sequence[str], values: ArrayLike, times_s: ArrayLike | None = None
    ) -> None:
        self.channels = tuple(channels)
        self.values: Floats = as_floats(values)
        self.times_s: Floats | None = None if times_s is None else as_seconds(times_s)
        self.clock_checked = False
        """Whether the times come from the intake, and so are known to be in seconds."""
        if self.values.ndim == 1 and len(self.channels) == 1:
            self.values = self.values.reshape(-1, 1)
        if self.values.ndim != 2 or self.values.shape[1] != len(self.channels):
            raise DataError(
                f"values have shape {self.values.shape}, not (samples, {len(self.channels)})"
            )
        if self.times_s is not None and self.times_s.shape != (len(self.values),):
            raise DataError(f"{self.times_s.size} times for {len(self.values)} samples")

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, ArrayLike], times_s: ArrayLike | None = None
    ) -> Self:
        """Build a block from a mapping or a data frame that has one flat array for each channel."""
        arrays = [as_floats(columns[name]) for name in columns]
        if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
            shapes = ", ".join(str(array.shape) for array in arrays) or "none"
            raise DataError(f"channels must be flat arrays of one length, not: {shapes}")
        return cls(list(columns), np.column_stack(arrays), times_s)

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> Self:
        """Concatenate consecutive blocks, which must have the same channels."""
        times_s = [block.times_s for block in blocks if block.times_s is not None]
        values = np.concatenate([block.values for block in blocks])
        joined = cls(blocks[0].channels, values, np.concatenate(times_s) if times_s else None)
        joined.clock_checked = blocks[0].clock_checked
        return joined

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "Block":
        times_s = None if self.times_s is None else self.times_s[rows]
        part = Block(self.channels, self.values[rows], times_s)
        part.clock_checked = self.clock_checked
        return part

    def __repr__(self) -> str:
        return f"Block({len(self)} samples of {', '.join(self.channels)})"
