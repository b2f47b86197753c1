"""What the lines above a table say: its columns' names, and perhaps its rate."""

import csv
import re
from collections.abc import Sequence
from itertools import accumulate

from streamgait.errors import DataError
from streamgait.naming.parts import guess_one
from streamgait.naming.spellings import guess_clock, is_counter, is_unit, spell_unit, split_unit

WHITESPACE = " "
MISSING = frozenset(("", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "ovf"))
"""How a table writes a missing value."""
_RATE = re.compile(
    r"(?:(?:sampl\w*|acquisition|frame|data|output|update|scanning)[ _]*(?:rate|freq\w*)"
    r"|^\W*(?:rate|frequency|fs))"
    r"(?:[^\w\n]|_|hz)*(\d+(?:[.,]\d+)?)(?![\d.,]*\s*khz)|^(\d+(?:[.,]\d+)?)\W*// *sampling rate",
    re.IGNORECASE | re.MULTILINE,
)


def stated_rate_hz(lines: Sequence[str]) -> float | None:
    stated = _RATE.search("\n".join(lines))
    return float((stated[1] or stated[2]).replace(",", ".")) or None if stated else None


def header_cells(lines: Sequence[str], separator: str) -> list[list[str]]:
    """The cells of each line that has any. A header may be written as a comment."""
    above = [re.sub(r"^\W*?(#|//|%)+ *", "", line) for line in lines]
    if separator == WHITESPACE:  # Keep "time [s]" in one piece.
        above = [re.sub(r" +(?=[\[(])", "", line) for line in above]
    return [cells for line in above if any(cells := split(line, separator))]


def split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise DataError(f"not a table: {error}") from error
    return [cell.strip() for cell in cells]


def column_names(header: list[list[str]], width: int) -> list[str]:
    """The reading of the header, in one or two rows and with or without units, that says most."""
    width = max([width, *(len(row) for row in header[-1:])])
    rows = [(row + [""] * width)[:width] for row in header]
    units = [""] * width
    if len(rows) > 1 and _are_units(rows[-1]):
        units = rows.pop()
    if not rows:
        return [str(column + 1) for column in range(width)]
    readings = [rows[-1]]
    if len(rows) > 1:
        groups = accumulate(rows[-2], _carried_on)
        parts = [re.sub(r"^([XYZxyz])\d+$", r"\1", cell) for cell in rows[-1]]
        joined = [
            _join(group, part) if part else own
            for group, part, own in zip(groups, parts, rows[-2], strict=True)
        ]
        # A line with few cells is a title, whatever it says.
        readings += [joined, *(row for row in rows[-2:-13:-1] if sum(map(bool, row)) > width / 3)]
    names = max(readings, key=meaning)
    if not meaning(names) and sum(map(bool, names)) < width / 2:  # a title, not a header
        return [str(column + 1) for column in range(width)]
    return [
        f"{name} [{spell_unit(unit)}]" if unit.strip("[]()-") and not split_unit(name)[1] else name
        for name, unit in zip(names, units, strict=True)
    ]


def _are_units(cells: list[str]) -> bool:
    """Most are, or at least a vector's three and a good share: a maker has units of its own too."""
    units, filled = sum(map(is_unit, cells)), sum(map(bool, cells))
    return units > filled / 2 or units >= max(3, filled / 4)


def _carried_on(group: str, cell: str) -> str:
    """A group's name stands only above its first column."""
    return cell or group


def _join(group: str, part: str) -> str:
    if guess_clock(part) is not None or is_counter(part):
        return part
    name, unit = re.findall(r"^(.*?)\s*([\[(].*[\])])?$", group)[0]
    return f"{name} {part} {unit}".strip()


def meaning(names: list[str]) -> int:
    """How many distinct channels and clocks the names give. A known side counts extra."""
    guesses = {guess.channel for name in names if (guess := guess_one(name))}
    clocks = any(guess_clock(name) is not None or is_counter(name) for name in names)
    return clocks + sum(2 + bool(channel.side) for channel in guesses)
