"""Rows of a stream that stand under a header, read cell by cell as a file's are."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from streamgait.channels import Side
from streamgait.errors import DataError
from streamgait.naming.header import (
    MISSING,
    WHITESPACE,
    column_names,
    header_cells,
    meaning,
    split,
    stated_rate_hz,
)
from streamgait.naming.spellings import guess_channel, guess_clock, side_of
from streamgait.wire.base import MAX_COLUMNS, MAX_NAME_LENGTH
from streamgait.wire.template import is_value, read_value

SEPARATORS = "\t;|, "


@dataclass(frozen=True, slots=True)
class Table:
    names: tuple[str, ...]
    separator: str
    rate_hz: float | None

    @classmethod
    def between(cls, above: Sequence[str], row: str) -> "Table | None":
        """The table of which `row` is the first, if the lines above it are its header."""
        separator = next((mark for mark in SEPARATORS if mark in row.strip()), ",")
        try:
            cells, header = _filled(split(row, separator)), header_cells(above, separator)
        except DataError:
            return None
        while header and any(map(_is_number, header[-1])):  # first rows that were spoilt
            header.pop()
        if not header or not any(map(_is_number, cells)):
            return None
        width = len(_filled(header[-1]))
        if not len(cells) <= width <= min(MAX_COLUMNS, len(split(row, separator))):
            return None
        names = column_names(header, width)[:width]
        words = [cell for cell in cells if cell and not (_is_number(cell) or side_of(cell))]
        if (words or width == 1) and not meaning(names):  # Boot text would pass for such a header.
            return None
        table = cls(tuple(n[:MAX_NAME_LENGTH] for n in names), separator, stated_rate_hz(above))
        return table if table.read(row) else None

    def read(self, line: str) -> tuple[list[float], Side] | None:
        """A row's values, and the foot that one of its cells names. None if it is no row."""
        cells = line.split(None if self.separator == WHITESPACE else self.separator)
        if len(cells) == len(self.names):
            try:
                return list(map(float, cells)), None
            except ValueError:
                pass
        try:
            cells = split(line, self.separator)
        except DataError:
            return None
        if not len(_filled(cells)) <= len(self.names) <= len(cells):
            return None
        values, side = [], None
        for name, cell in zip(self.names, cells, strict=False):
            if _is_number(cell):
                values.append(read_value(_plain(cell)))
                continue
            needed = guess_channel(name) or guess_clock(name) is not None
            if re.search("[:=]", cell) or (needed and cell.lower() not in MISSING):
                return None
            values.append(math.nan)
            side = side or side_of(cell)
        return (values, side) if any(map(_is_number, cells)) or not any(cells) else None


def _plain(cell: str) -> str:
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")


def _is_number(cell: str) -> bool:
    return is_value(_plain(cell))


def _filled(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
