"""Text as people print it. A line counts once its template has come three times.

Rows of a stream that stand under a header, read cell by cell as a file's are.

Where a printed line ends, for devices that mark it with something other than a line feed.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

from streamgait.channels import Side
from streamgait.errors import DataError
from streamgait.naming.header import (
    MISSING,
    WHITESPACE,
    column_names,
    find_separator,
    header_cells,
    is_header,
    is_number,
    name_score,
    read_number,
    split,
    stated_rate_hz,
)
from streamgait.naming.labels import trimmed
from streamgait.naming.spellings import (
    guess_channel,
    guess_clock,
    is_vector,
    side_of,
    telling_words,
)
from streamgait.wire.base import MAX_COLUMNS, MAX_NAME_LENGTH, DelimitedDecoder, Packet
from streamgait.wire.template import (
    Template,
    learn,
    pattern_of,
    split_values,
    words_in,
)

LONGEST_BYTES = 256
"""Text that runs on for this long is searched for a mark. At 50 Hz that is under 1.5 s."""
MIN_LINES = 2
_MARKS = "#\0\x03*!$@~&%/\\>)]}<;|"
_SEPARATORS = ";|/"
_ENDLESS = re.compile(rb"[^\n]{%d}" % LONGEST_BYTES)


class LineEnds:
    def __init__(self) -> None:
        self._table = bytes.maketrans(b"\r", b"\n")
        self._rest = b""
        self._searching = True
        self.complaint = ""

    def usual(self, data: bytes) -> bytes:
        """The bytes with a line feed at each line's end."""
        data, self._rest = (self._rest + data).translate(self._table), b""
        return data

    def learn(self, data: bytes) -> bytes:
        """The same, while the ends are in doubt. An unfinished line is kept back."""
        data = self.usual(data)
        if not self._searching:
            return data
        if endless := _ENDLESS.search(data):
            self._searching = False
            if mark := _mark_in(endless[0].decode("latin-1")):
                self._table = bytes.maketrans(b"\r" + mark.encode(), b"\n\n")
                return self.usual(data)
            if endless[0].isascii() and b"\n" not in data[endless.end() :]:
                self.complaint = "no line end was seen; end each sample with one, as println does"
            return data
        whole, end, self._rest = data.rpartition(b"\n")
        return whole + end


def _mark_in(text: str) -> str:
    """The mark that cuts text into pieces of one template."""
    for mark in _MARKS:
        pieces = [split_values(piece)[::2] for piece in text.split(mark)[1:-1]]
        if len(pieces) < MIN_LINES or any(piece != pieces[0] for piece in pieces):
            continue
        # Lone numbers between separators may be one long line, of many sensors.
        if len(pieces[0]) > 1 and (mark not in _SEPARATORS or "".join(pieces[0]).strip()):
            return mark
    return ""


@dataclass(frozen=True, slots=True)
class HeaderedRows:
    names: tuple[str, ...]
    separator: str
    rate_hz: float | None

    @classmethod
    def between(cls, above: Sequence[str], row: str) -> "HeaderedRows | None":
        """The table of which `row` is the first, if the lines above it are its header."""
        separator = find_separator([row], in_file=False)
        try:
            cells, header = split(row, separator), header_cells(above, separator, in_file=False)
        except DataError:
            return None
        if not header or not any(map(is_number, cells)):
            return None
        width = len(_filled(header[-1]))
        if not len(_filled(cells)) <= width <= min(MAX_COLUMNS, len(cells)):
            return None
        names = column_names(header, width)[:width]
        has_no_words = all(is_number(cell) or side_of(cell) for cell in cells if cell)
        if not is_header(header, names, fits_rows=has_no_words, in_file=False):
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
            if is_number(cell):
                values.append(read_number(cell))
                continue
            needed = guess_channel(name) or guess_clock(name) is not None
            if re.search("[:=]", cell) or (needed and cell.lower() not in MISSING):
                return None
            values.append(math.nan)
            side = side or side_of(cell)
        return (values, side) if any(map(is_number, cells)) or not any(cells) else None


def _filled(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


SIGHTINGS = 3
"""A template counts once it has come this often, unlike a cut line or boot text."""
MAX_TEMPLATES = 64
MAX_LINES_A_SAMPLE = 32
HEADER_LINES = 12
_UNREADABLE = "?"
_WORDS = re.compile(r"[^\W\d_]{3,}")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_JSON = re.compile(r"\[?\s*\{\s*[\"']")
_EMPTY_CELL = re.compile(r"(?<=,) *(?=,+ *[^ ,])")
_DECIMAL_COMMAS = re.compile(r"(?:[^,.;\t]*\d(?:,\d+)?[^,.;\t]*(?:[;\t]+|$)){2,}+")

Line = tuple[Template, list[float]]


class TextDecoder(DelimitedDecoder):
    proof_samples = SIGHTINGS

    def __init__(self) -> None:
        super().__init__()
        self._ends = LineEnds()
        self._in_json = self._linewise = False
        self._table: HeaderedRows | None = None
        self._above: deque[str] = deque(maxlen=HEADER_LINES)
        self._subject = ""
        self._side: Side = None
        self._repeating: tuple[re.Pattern[bytes], Template] | None = None
        """The last line's look, which the next will most likely have too."""
        self._templates: dict[Template, None] = {}
        self._waiting: deque[tuple[Line | None, int, int]] = deque()
        """Lines whose template is not yet proven, their sizes, and what was counted as damage."""

    def feed(self, data: bytes) -> list[Packet]:
        self._linewise = True
        if self._templates:
            return super().feed(self._ends.usual(data))
        packets = super().feed(self._ends.learn(data))
        self.complaint = self._ends.complaint or self.complaint
        return packets

    def message(self, data: bytes) -> list[Packet]:
        return super().feed(data.replace(b"\r", b"\n") + b"\n")

    def decode(self, frames: list[bytes]) -> list[Packet]:
        lines: list[Line] = []
        for frame in frames:
            if self._repeating and (match := self._repeating[0].fullmatch(frame)):
                lines.append((self._repeating[1], list(map(float, match.groups()))))
                continue
            text, self._repeating = _characters(frame), None
            line = self._read(text)
            if line and (line[0] in self._templates or self._has_extras(line[0])):
                lines.append(line)
                self._above.clear()
            elif text.strip():
                self._above.append(text)
                lines += self._admit(line, len(frame), self._looks_damaged(text, line))
        rate_hz = self._table.rate_hz if self._table else None
        packets = []
        for kind, run in groupby(lines, itemgetter(0)):
            values = np.array([values for _, values in run])
            packets.append(
                Packet(kind.names, values, None, rate_hz, kind.side, False, self._linewise)
            )
        return packets

    def _has_extras(self, template: Template) -> bool:
        """Whether a line is a known one with more labelled fields, such as a battery level."""
        names = set(template.names)
        return len(names) == len(template.names) and any(
            names > set(known.names)
            and known.side == template.side
            and not re.search(r"[^\W\d]{3}", template.glue)  # two lines that ran together
            and not any(name.isdecimal() for name in template.names)
            for known in self._templates
        )

    def _looks_damaged(self, text: str, line: Line | None) -> bool:
        """Whether an unknown line is a spoilt sample, and not a label or a message in words."""
        if not (self._templates and line):
            return bool(self._templates) and text == _UNREADABLE
        known = " ".join(name for template in self._templates for name in template.names).lower()
        return all(word in known for word in _WORDS.findall(" ".join(line[0].names).lower()))

    def _admit(self, line: Line | None, size: int, damaged: bool) -> list[Line]:
        """The lines that waited, in their order, once one of their templates has proved itself."""
        if line is None:
            self.skip(size, damaged=False)
        self.damaged_bytes += size * damaged
        self._waiting.append((line, size if line else 0, size * damaged))
        if len(self._waiting) > SIGHTINGS * MAX_LINES_A_SAMPLE:
            self.skip(self._waiting.popleft()[1], damaged=False)
        if line is None:
            return []
        seen = Counter(waiting[0] for waiting, *_ in self._waiting if waiting)
        if seen[line[0]] < SIGHTINGS:
            return []
        # The other lines of the same sample have by now come twice.
        proven = [template for template, count in seen.items() if count >= SIGHTINGS - 1]
        # Lines of a sensor that already flows would come too late by now.
        shapes = {template[:2] for template in proven} - {known[:2] for known in self._templates}
        self._templates = dict.fromkeys([*self._templates, *proven][-MAX_TEMPLATES:])
        self.has_begun, lines = True, []
        while self._waiting:
            waiting, size, counted = self._waiting.popleft()
            if waiting and (waiting[0][:2] in shapes or waiting is line):
                lines.append(waiting)
                self.damaged_bytes -= counted
            else:
                self.skip(size, damaged=False)
        return lines

    def _read(self, text: str) -> Line | None:
        if self._above and (table := HeaderedRows.between(self._above, text)):
            self._above.clear()
            if not self._templates or name_score(list(table.names)):
                self._table = table
        if self._table and (row := self._table.read(text)):
            return Template(self._table.names, row[1]), row[0]
        if not self._templates and text.strip() in ("{", "["):  # Its numbers are no samples.
            self.complaint = "in a stream, JSON must come as one object a line"
            self._in_json = True
        if self._in_json or ("{" in text and _JSON.match(text)):
            return None
        return self._read_printed(text)

    def _read_printed(self, text: str) -> Line | None:
        if (";" in text or "\t" in text) and "," in text and _DECIMAL_COMMAS.fullmatch(text):
            text = text.replace(",", ".")
        elif ",," in text:
            text = _EMPTY_CELL.sub("nan", text)
        pieces = split_values(text)
        if len(pieces) == 1:
            self._note_heading(text)
            return None
        if len(pieces) > 2 * MAX_COLUMNS + 1:
            self.skip(0, f"a line has over the limit of {MAX_COLUMNS} fields")
            return None
        clocks: tuple[int, ...] = ()
        try:
            values = list(map(float, pieces[1::2]))
        except ValueError:
            values = list(map(read_number, pieces[1::2]))
            clocks = tuple(at for at, value in enumerate(pieces[1::2]) if ":" in value)
        texts = tuple(pieces[::2])
        template = learn(texts, clocks, self._subject, self._side)
        if template in self._templates and template.subject == self._subject and not clocks:
            self._repeating = pattern_of(texts), template
        self._subject = template.subject
        return template, values

    def _note_heading(self, text: str) -> None:
        """A line such as `Left foot` or `Gyroscope:` says what the next ones are about."""
        words = telling_words(words_in(text))
        if len(words) == 1 and side_of(words[0]):
            self._side = side_of(words[0])
        elif words and (text.rstrip().endswith(":") or is_vector(" ".join(words))):
            self._subject = trimmed(" ".join(words))


def _characters(frame: bytes) -> str:
    """A line as text, or nothing but a mark if it is none."""
    try:
        text = frame.decode()
    except UnicodeDecodeError:
        text = frame.decode("cp1252", "replace")  # as for the degree sign of an Arduino
    if text.isascii() and text.isprintable():
        return text
    text = _COLOURS.sub("", text).strip("\0\ufeff").replace("\N{MINUS SIGN}", "-")
    return _UNREADABLE if _CONTROL.search(text) else text
