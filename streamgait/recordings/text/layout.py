"""Finds the table in a text: its separator, decimal mark, header and first row."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate

from streamgait.errors import DataError
from streamgait.naming.spellings import guess_channel, guess_clock, is_counter, is_unit, split_unit

WHITESPACE = " "
MAX_COLUMNS = 4096
MISSING = frozenset(("", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "ovf"))
COMMENT = re.compile(r"^[ \t\"]*(?:#(?![A-Z/0]+[!?]|N/A)|//|%).*$", re.MULTILINE)

_VALUE = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf|.*\d:\d\d:\d\d.*", re.I)
_RATE = re.compile(
    r"(?:(?:sampl\w*|acquisition|frame|data)[ _]*(?:rate|freq\w*)|^\W*(?:rate|frequency|fs))"
    r"(?:[^\w\n]|_|hz)*(\d+(?:[.,]\d+)?)(?![\d.,]*\s*khz)|^(\d+(?:[.,]\d+)?)\W*// *sampling rate",
    re.IGNORECASE | re.MULTILINE,
)


@dataclass
class Layout:
    separator: str
    decimal: str
    first_line: int
    """How many lines precede the samples."""
    header: list[list[str]]
    """The cells of those lines, blank ones left out."""
    names: list[str]
    rate_hz: float | None
    format: str = "delimited text"
    tab: str = ""
    """Characters that stand for a tab."""
    dropouts: dict[int, int] = field(default_factory=dict)
    """A column is missing where the column that it maps to holds -1."""


def split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise DataError(f"not a table: {error}") from error
    return [cell.strip() for cell in cells]


def sniff(lines: list[str]) -> Layout:
    content = [at for at, line in enumerate(lines) if re.search(r"\w", COMMENT.sub("", line))]
    sample = [lines[at] for at in content[len(content) // 2 :][-40:]]
    separator = max("\t;|, ", key=lambda candidate: _fitness(sample, candidate))
    rows = [split(line, separator) for line in lines]
    body = [rows[at] for at in content[len(content) // 2 :]]
    first = _first_row(rows, content, body)
    body = [rows[at] for at in content if at >= first]
    width = max(Counter(map(len, body)).most_common(1)[0][0], 1)
    if width > MAX_COLUMNS:
        raise DataError(f"{width} columns are over the limit of {MAX_COLUMNS}")
    above = [re.sub(r"^\W*?(#|//|%)+ *", "", line) for line in lines[:first]]
    if separator == WHITESPACE:  # Keep "time [s]" in one piece.
        above = [re.sub(r" +(?=[\[(])", "", line) for line in above]
    header = [cells for line in above if any(cells := split(line, separator))]
    stated = _RATE.search("\n".join(lines[:first]))
    rate_hz = float((stated[1] or stated[2]).replace(",", ".")) if stated else None
    return Layout(separator, _decimal(body), first, header, _names(header, width), rate_hz or None)


def _fitness(lines: list[str], separator: str) -> float:
    """How many numbers a separator frees, less the text that it leaves."""
    cells = [cell for line in lines for cell in split(line, separator)]
    values = sum(_is_value(cell) and cell.count(",") < 2 for cell in cells)
    splits = sum(len(split(line, separator)) > 1 for line in lines) > len(lines) / 2
    if not values:
        return -1.0
    # Tabs, semicolons and bars are never part of a number, so they win wherever they split.
    return splits * (2 + (separator in "\t;|")) + values / sum(map(bool, cells))


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def _first_row(rows: list[list[str]], content: list[int], body: list[list[str]]) -> int:
    """The first line that, like the next, has numbers where the body has them."""
    counts = Counter(at for row in body for at, cell in enumerate(row) if _is_value(cell))
    numeric = {at for at, count in counts.items() if count > len(body) / 2}

    def tally(line: int) -> tuple[int, int]:
        cells = [cell for at, cell in enumerate(rows[line]) if at in numeric]
        values = sum(map(_is_value, cells))
        return values, sum(cell.lower() not in MISSING for cell in cells) - values

    for place, line in enumerate(content):
        (values, words), following = tally(line), map(tally, content[place + 1 : place + 2])
        if values and not words and all(more and more >= less for more, less in following):
            # A spoilt first row is no header: take it in, so that it is reported.
            spoilt = place > 1 and tally(content[place - 1])[0] >= len(numeric) / 2
            named = spoilt and _meaning(rows[content[place - 2]]) > 0
            return content[place - 1] if named else line
    raise DataError("no rows of numbers found; numbers must stand alone, without units")


def _decimal(body: list[list[str]]) -> str:
    cells = [cell for row in body for cell in row if _is_value(cell) and ":" not in cell]
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        return "."
    thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    if sum("." in cell for cell in cells) > len(commas):
        return "."
    if thousands and len(commas) < len(cells) / len(body[0]):
        raise DataError(
            f"{commas[0]!r} may hold a decimal comma or a thousands separator; "
            "save the file without thousands separators"
        )
    return ","


def _names(header: list[list[str]], width: int) -> list[str]:
    """The reading of the header, in one or two rows and with or without units, that says most."""
    width = max([width, *(len(row) for row in header[-1:])])
    rows = [(row + [""] * width)[:width] for row in header]
    units = [""] * width
    if len(rows) > 1 and sum(map(is_unit, rows[-1])) > sum(map(bool, rows[-1])) / 2:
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
        readings += [joined, *reversed(rows[-12:-1])]
    names = max(readings, key=_meaning)
    if not _meaning(names) and sum(map(bool, names)) < width / 2:  # a title, not a header
        return [str(column + 1) for column in range(width)]
    return [
        f"{name} [{unit.strip('[]()')}]"
        if unit.strip("[]()-") and not split_unit(name)[1]
        else name
        for name, unit in zip(names, units, strict=True)
    ]


def _carried_on(group: str, cell: str) -> str:
    """A group's name stands only above its first column."""
    return cell or group


def _join(group: str, part: str) -> str:
    if guess_clock(part) is not None or is_counter(part):
        return part
    name, unit = re.findall(r"^(.*?)\s*([\[(].*[\])])?$", group)[0]
    return f"{name} {part} {unit}".strip()


def _meaning(names: list[str]) -> int:
    """How many distinct channels and clocks the names give. A known side counts extra."""
    guesses = {guess.channel for name in names if (guess := guess_channel(name))}
    clocks = any(guess_clock(name) is not None or is_counter(name) for name in names)
    return clocks + sum(2 + bool(channel.side) for channel in guesses)
