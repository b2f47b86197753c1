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
ADDED_COLUMNS = (
    *("length_m", "speed_m_s", "mid_swing_mm", "sd_mm", "change_mm"),
    *("steps", "cadence_steps_per_min", "distance_m", "place", "stated"),
    *("strike_s", "low_s", "high_s", "percent", "clock_s"),
)
"""In the order in which they came. They go last, so that the first columns stay where they were."""
_FIRST_FIELDS = (
    field.name
    for kind in EVENT_TYPES
    for field in fields(kind)
    if field.default is MISSING and field.name not in ADDED_COLUMNS
)
CSV_COLUMNS = (*dict.fromkeys(("type", *_FIRST_FIELDS)), *ADDED_COLUMNS)
MIN_COLUMNS = len(CSV_COLUMNS) - len(ADDED_COLUMNS)
_HEADERS = {
    # The mark tells Excel that it is UTF-8.
    count: f"\ufeff{','.join(CSV_COLUMNS[:count])}\r\n".encode()
    for count in range(MIN_COLUMNS, len(CSV_COLUMNS) + 1)
}
CSV_HEADER = _HEADERS[len(CSV_COLUMNS)]
FIRST_LINE_BYTES = 2**13
"""Enough for the header, or for an event's common fields with the longest name of a device."""

_INSTANTS = ("strike_s", "low_s", "high_s", "clock_s")
_JSON_EVENT = re.compile(
    rb'{"type": ?"\w+", ?"device": ?".*", ?"side":[^,]+, ?"time_s":[^,]+, ?"detected_s":'
)


def as_json(event: Event) -> bytes:
    return orjson.dumps(event.to_dict())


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
    """An event's own fields, for a person to read."""
    skipped = (*CSV_COLUMNS[:5], "curve")
    return "  ".join(
        f"{name} {value:{'.3f' if name in _INSTANTS else '.4g'}}"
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
    """Whether a file is there that is not empty, and does not start as our files of events do."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        line = file.readline(FIRST_LINE_BYTES)
    if file_format(path.name)[0]:
        return not any(header.startswith(line) for header in _HEADERS.values())
    if _JSON_EVENT.match(line):
        return False
    return line.endswith(b"\n") or not is_torn(line, json_lines)


def columns_in(path: Path) -> Sequence[str]:
    """The columns of a CSV file that is to be added to. An earlier version wrote fewer."""
    if not path.is_file():
        return CSV_COLUMNS
    with path.open("rb") as file:
        line = file.readline(FIRST_LINE_BYTES)
    return CSV_COLUMNS[: next((n for n, header in _HEADERS.items() if header == line), None)]


def is_torn(line: bytes, form: Format, columns: int = len(CSV_COLUMNS)) -> bool:
    """Whether a last line without an end is only the start of an event or of the header."""
    opening = '{{"type":"{}","device":' if form is json_lines else "{},"
    starts = [opening.format(kind).encode() for kind in FIELD_NAMES]
    if not any(start.startswith(line[: len(start)]) for start in starts):
        return form is not json_lines and CSV_HEADER.startswith(line)
    if form is json_lines:
        return not line.endswith(b"}")
    return line.count(b",") < columns - 1


def file_format(name: str) -> tuple[bytes, Format]:
    """What a new file of this name starts with, and how events are written to it."""
    if name.lower().endswith(".csv"):
        return CSV_HEADER, csv_rows
    if name.lower().endswith((".jsonl", ".ndjson")):
        return b"", json_lines
    raise UsageError(
        f"--to {name}: name a .jsonl or .csv file, a .parquet one, - for the screen, or a URL"
        " that --help lists"
    )
