"""What a reader makes of a file: named columns, to be read a chunk at a time."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from streamgait.errors import DataError
from streamgait.remarks import Remarks
from streamgait.samples import Floats

SAMPLE_ROWS = 512
"""What a stream shows of columns whose names say nothing."""
MAX_TRIED = 16
"""Columns that are read one by one, when some of them hold words."""

Weights = Mapping[int, float]


def numbered(word: str, before: int) -> Callable[[int], str]:
    """Says where a chunk's row stands, after so many in earlier chunks."""
    return lambda row: f"{word} {before + row + 1}"


@dataclass(frozen=True)
class Chunk:
    """Some rows of the columns that were asked for. `place` says where one stands in the file."""

    values: Floats
    place: Callable[[int], str] = field(default=numbered("row", 0))


@dataclass(frozen=True)
class Table:
    """Given columns, `chunks` yields them from the file's start.

    The rows of a format that samples `evenly` lie at `rate_hz`, whatever its columns or the user
    say. `up` is the vertical axis that it claims. The `dated` columns were dates or times of day,
    and come as seconds. `rises` means that its force is known to rise under load. `name` is the
    recording's, where that is not the file's. `roles` stand in for --channel.
    """

    path: Path
    format: str
    names: Sequence[str]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    rate_hz: float | None = None
    evenly: bool = False
    up: str | None = None
    dated: Collection[int] = ()
    remarks: Remarks = field(default_factory=Remarks)
    rises: bool = False
    name: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)

    def head(self, columns: Sequence[int]) -> Floats:
        """The first chunk of these columns."""
        chunk = next(self.chunks(columns), None)
        return chunk.values if chunk else np.empty((0, len(columns)))

    def sample(self, columns: Sequence[int] | None = None) -> Floats:
        """The first rows of these columns, or of all. A column of words has no values."""
        columns = range(len(self.names)) if columns is None else columns
        try:
            return self.head(columns)[:SAMPLE_ROWS]
        except DataError:
            sample = np.full((SAMPLE_ROWS, len(columns)), np.nan)
        for place, column in enumerate(columns if len(columns) <= MAX_TRIED else ()):
            try:
                values = self.head([column])[:SAMPLE_ROWS, 0]
            except DataError:
                continue
            sample = sample[: len(values)]
            sample[:, place] = values
        return sample

    def with_sums(self, sums: Mapping[str, Weights] | Mapping[int, Weights]) -> "Table":
        """Weighted sums of columns: under a new name at the end, or in the place of a column."""
        added = [key for key in sums if isinstance(key, str)]
        terms = {
            len(self.names) + added.index(key) if isinstance(key, str) else key: weights
            for key, weights in sums.items()
        }

        def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
            wanted = [terms.get(column, {column: 1.0}) for column in columns]
            read = sorted({column for weights in wanted for column in weights})
            for chunk in self.chunks(read):
                values = np.empty((len(chunk.values), len(wanted)))
                for place, weights in enumerate(wanted):
                    own = chunk.values[:, np.searchsorted(read, list(weights))]
                    values[:, place] = own @ np.array(list(weights.values()))
                yield Chunk(values, chunk.place)

        return replace(self, names=[*self.names, *added], chunks=chunks)
