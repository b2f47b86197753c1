"""A walker's usual symmetry, and the JSON file that keeps it for a later visit."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from streamgait._util.atomic_write import write_atomically
from streamgait.errors import DataError

FORMAT = "streamgait-baseline"
FORMAT_VERSION = 1
MAX_BYTES = 2**20
"""The largest baseline file that is read: a thousand times what one of every measure takes."""
MAX_MAGNITUDE = 1e15
"""A stored value beyond this, in any measure's unit, is damaged. The engine takes no sample near
it, and its square is still finite."""


@dataclass(frozen=True)
class MeasureBaseline:
    """The baseline of one symmetry measure, such as stance time, over `strides` pairs of strides.

    `left` and `right` are each side's median. `index` and `spread` are the symmetry index's median
    and spread. Stance, swing and step times are kept as shares of the stride.
    """

    left: float
    right: float
    index: float
    spread: float
    strides: int


@dataclass(frozen=True)
class Baseline:
    """A walker's usual symmetry in each measure, which a later walk can be compared with."""

    measures: Mapping[str, MeasureBaseline]

    def save(self, path: str | os.PathLike[str]) -> None:
        if not self.measures:
            raise DataError(f"{path} was not written: a baseline needs 15 strides of both feet")
        measures = {name: asdict(usual) for name, usual in self.measures.items()}
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, "measures": measures}
        write_atomically(path, json.dumps(content, indent=2).encode() + b"\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        with Path(path).open("rb") as file:
            stored = file.read(MAX_BYTES + 1)
        if len(stored) > MAX_BYTES:
            raise DataError(f"{path}: too large for a baseline; --save-baseline writes one")
        not_a_baseline = f"{path}: not a streamgait baseline; --save-baseline writes one"
        try:
            content = json.loads(stored)
        except (ValueError, RecursionError) as error:
            raise DataError(not_a_baseline) from error
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise DataError(not_a_baseline)
        try:
            if content["format_version"] > FORMAT_VERSION:
                raise DataError(f"{path}: made by a newer streamgait; upgrade to read it")
            measures = {
                name: MeasureBaseline(**usual) for name, usual in content["measures"].items()
            }
            for name, usual in measures.items():
                sane = all(abs(value) < MAX_MAGNITUDE for value in vars(usual).values())
                if not sane or usual.strides < 1:
                    raise DataError(
                        f"{path}: the baseline of {name[:40]!r} is damaged; save it again"
                    )
        except (KeyError, TypeError, AttributeError) as error:
            raise DataError(f"{path}: the baseline is damaged ({error}); save it again") from error
        if not measures:
            raise DataError(f"{path}: the baseline is empty; save one from 15 strides or more")
        return cls(measures)
