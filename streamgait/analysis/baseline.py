"""A walker's usual symmetry, and the JSON file that keeps it for a later visit."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from streamgait.errors import DataError

FORMAT = "streamgait-baseline"
FORMAT_VERSION = 1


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
        Path(path).write_text(json.dumps(content, indent=2) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            content = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path}: not a streamgait baseline ({error})") from error
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise DataError(f"{path}: not a streamgait baseline; --save-baseline writes one")
        try:
            if content["format_version"] > FORMAT_VERSION:
                raise DataError(f"{path}: made by a newer streamgait; upgrade to read it")
            measures = {name: Usual(**usual) for name, usual in content["measures"].items()}
            for name, usual in measures.items():
                if not all(map(math.isfinite, asdict(usual).values())) or usual.strides < 1:
                    raise DataError(f"{path}: the baseline of {name!r} is damaged")
        except (KeyError, TypeError, AttributeError) as error:
            raise DataError(f"{path}: the baseline is damaged ({error})") from error
        return cls(measures)
