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
"""A thousand times what a baseline of every measure takes."""
MAX_MAGNITUDE = 1e15
"""In any measure's unit. The engine takes no sample near this, and squares of it stay finite."""


@dataclass(frozen=True)
class Usual:
    """One measure over `strides` pairs: each side's median, and the index's median and spread.

    Stance, swing and step are kept as shares of the stride.
    """

    left: float
    right: float
    index: float
    spread: float
    strides: int


@dataclass(frozen=True)
class Baseline:
    measures: Mapping[str, Usual]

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
        try:
            content = json.loads(stored)
        except (ValueError, RecursionError) as error:
            raise DataError(
                f"{path}: not a streamgait baseline; --save-baseline writes one"
            ) from error
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise DataError(f"{path}: not a streamgait baseline; --save-baseline writes one")
        try:
            if content["format_version"] > FORMAT_VERSION:
                raise DataError(f"{path}: made by a newer streamgait; upgrade to read it")
            measures = {name: Usual(**usual) for name, usual in content["measures"].items()}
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
