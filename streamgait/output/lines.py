"""Events as JSON Lines, as CSV, and as readable lines."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import orjson

from streamgait._util.text_safety import printable, spreadsheet_cell
from streamgait.errors import UsageError
from streamgait.events import EVENT_TYPES, FIELD_NAMES, Event

Format = Callable[[Iterable[Event]], bytes]
"""A function that encodes events as lines, such as `json_lines` or `csv_rows`."""
ADDED_COLUMNS = (
    *("length_m", "speed_m_s", "mid_swing_mm", "sd_mm", "change_mm"),
    *("steps", "cadence_steps_per_min", "distance_m", "place", "stated"),
    *("strike_s", "low_s", "high_s", "percent", "clock_s"),
)
"""The CSV columns that the first version of the format lacked, in the order of their addition. A
new column goes at the end, so that no other column moves."""
_ORIGINAL_FIELDS = (
    field.name
    for kind in EVENT_TYPES
    for field in fields(kind)
    if field.default is MISSING and field.name not in ADDED_COLUMNS
)
CSV_COLUMNS = (*dict.fromkeys(("type", *_ORIGINAL_FIELDS)), *ADDED_COLUMNS)
MIN_COLUMNS = len(CSV_COLUMNS) - len(ADDED_COLUMNS)
_HEADERS = {
    # The byte-order mark tells Excel that the file is UTF-8.
    count: f"\ufeff{','.join(CSV_COLUMNS[:count])}\r\n".encode()
    for count in range(MIN_COLUMNS, len(CSV_COLUMNS) + 1)
}
"""Every CSV header that a version of streamgait may have written, by its number of columns."""
CSV_HEADER = _HEADERS[len(CSV_COLUMNS)]
FIRST_LINE_BYTES = 2**13
"""How much of a file's first line is read to recognise it. This holds the CSV header, or an event's
common fields with the longest device name."""

_TIME_FIELDS = ("strike_s", "low_s", "high_s", "clock_s")
"""The fields that hold a point in time, which are shown to the millisecond."""
_JSON_HEADS = {kind: b'{"type":"%s",' % kind.encode() for kind in FIELD_NAMES}
_NO_CLOCK = b',"clock_s":null}'
_JSON_EVENT = re.compile(
    rb'{"type": ?"\w+", ?"device": ?".*", ?"side":[^,]+, ?"time_s":[^,]+, ?"detected_s":'
)


def as_json(event: Event) -> bytes:
    """The JSON of `event.to_dict()`, which is quicker to get from the dataclass itself."""
    fields_only = orjson.dumps(event).replace(_NO_CLOCK, b"}")  # Text has its quotes escaped.
    return _JSON_HEADS[event.type] + fields_only[1:]


def json_lines(events: Iterable[Event]) -> bytes:
    return b"".join([as_json(event) + b"\n" for event in events])


def csv_rows(events: Iterable[Event], columns: Sequence[str] = CSV_COLUMNS) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_cell(getattr(event, name, None)) for name in columns] for event in events
    )
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return "[" + " ".join(map(str, value)) + "]"
    return spreadsheet_cell(value) if isinstance(value, str) else value


def describe(event: Event) -> str:
    """The fields that are particular to an event's type, as text for a person to read."""
    skipped = (*CSV_COLUMNS[:5], "curve")
    return "  ".join(
        f"{name} {value:{'.3f' if name in _TIME_FIELDS else '.4g'}}"
        if isinstance(value, float)
        else f"{name} {value}"
        for name, value in event.to_dict().items()
        if name not in skipped and value is not None
    )


def readable_lines(events: Iterable[Event]) -> bytes:
    lines = (
        f"{e.device}  {e.time_s:9.3f} s  {e.side or '':5}  "
        f"{e.type.replace('_', ' '):12}  {describe(e)}"
        for e in events
    )
    return "".join(printable(line) + "\n" for line in lines).encode()


def holds_other_than_events(path: Path) -> bool:
    """Whether the file exists, is not empty, and does not start as streamgait's event files do."""
    if not path.is_file():
        return False
    line = _first_line(path)
    if file_format(path.name)[0]:
        return not any(header.startswith(line) for header in _HEADERS.values())
    if _JSON_EVENT.match(line):
        return False
    return line.endswith(b"\n") or not is_torn(line, json_lines)


def columns_in(path: Path) -> Sequence[str]:
    """The columns to write when appending to this CSV file. An older file may have fewer."""
    line = _first_line(path) if path.is_file() else b""
    return CSV_COLUMNS[: next((n for n, header in _HEADERS.items() if header == line), None)]


def _first_line(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.readline(FIRST_LINE_BYTES)


def is_torn(line: bytes, form: Format, columns: int = len(CSV_COLUMNS)) -> bool:
    """Whether a last line that lacks its line end is an incomplete event or CSV header."""
    opening = '{{"type":"{}","device":' if form is json_lines else "{},"
    starts = [opening.format(kind).encode() for kind in FIELD_NAMES]
    if not any(start.startswith(line[: len(start)]) for start in starts):
        return form is not json_lines and CSV_HEADER.startswith(line)
    if form is json_lines:
        return not line.endswith(b"}")
    return line.count(b",") < columns - 1


def file_format(name: str) -> tuple[bytes, Format]:
    """The header and the encoding function for a file of this name, chosen by its suffix."""
    if name.lower().endswith(".csv"):
        return CSV_HEADER, csv_rows
    if name.lower().endswith((".jsonl", ".ndjson")):
        return b"", json_lines
    raise UsageError(
        f"--to {name}: name a .jsonl or .csv file, a .parquet one, - for the screen, or a URL"
        " that --help lists"
    )
