"""Pressure insoles that save a grid for each frame. Each foot's grid is summed to its force."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
import pandas as pd

from streamgait.channels import Side
from streamgait.errors import DataError
from streamgait.naming.header import MISSING, read_number
from streamgait.naming.spellings import side_in, side_of
from streamgait.recordings.recording import stem_of
from streamgait.recordings.table import Chunk, Table, row_locator
from streamgait.recordings.text.layout import TimestampParser
from streamgait.recordings.text.source import TextSource
from streamgait.samples import Floats

Frame = TypeVar("Frame")

CHUNK_FRAMES = 1024
PASCALS = {"kpa": 1e3, "psi": 6894.757, "mmhg": 133.3224, "n/cm2": 1e4, "kg/cm2": 98_066.5}
"""The pascals in each unit of pressure."""
SQUARE_METRES = {"mm2": 1e-6, "cm2": 1e-4, "in2": 6.4516e-4}
_CELL = re.compile(r"[,;\t ]+")


def grid_table(source: TextSource, lines: list[str]) -> Table | None:
    """The table of an F-Scan or XSENSOR export of grids, or None for any other text."""
    head = "\n".join(lines)
    if re.search(r"^DATA_TYPE\W+MOVIE", head, re.MULTILINE) and "ASCII_DATA" in head:
        return _tekscan(source, head.partition("ASCII_DATA")[0])
    if all(re.search(f'^"?{key}', head, re.MULTILINE) for key in ("FRAME", "SENSOR", "SENSELS")):
        return _xsensor(source)
    return None


def _tekscan(source: TextSource, header: str) -> Table:
    """Read Tekscan's F-Scan export, which has a file for each foot, with a name ending in L or R.

    A cell that holds B lies outside the insole.
    """
    settings = dict(re.findall(r"^([A-Z_]+)[ ,;\t]+(.*?)[ ,;\t]*$", header, re.MULTILINE))
    period_s, area, rows = (
        _first_number(settings.get(key, "")) for key in ("SECONDS_PER_FRAME", "SENSEL_AREA", "ROWS")
    )
    area_m2 = area * SQUARE_METRES.get(settings.get("SENSEL_AREA", "")[-3:], 0)
    newtons = area_m2 * PASCALS.get(settings.get("UNITS", "").lower(), 0)
    ending = re.search(r"([LR])\.fsx$|$", settings.get("FILENAME", "")) or [""]
    side = side_in(stem_of(source.path)) or side_of(ending[0][:1])
    side = side or side_of("".join(re.findall(r"(?<![A-Z])[LR]$", stem_of(source.path))))

    def frames() -> Iterator[list[float]]:
        frame: list[float] = []  # its number, its force, and how many rows were read
        for number, line in source.lines():
            if line.startswith(("Frame ", "@@")):
                yield from [frame[:2]] * _is_whole(frame, rows, source)
                frame = [_first_number(line), 0.0, 0] if line[0] == "F" else []
            elif frame:
                frame[1] += _row_sum(line.replace("B", "0"), number) * (newtons or 1)
                frame[2] += 1
        yield from [frame[:2]] * _is_whole(frame, rows, source)

    names = ["frame", _force_name(side, bool(newtons))]
    rate_hz = 1 / period_s if period_s else None
    chunks = _chunked(frames, np.array)
    return Table(source.path, "F-Scan", names, chunks, rate_hz, remarks=source.remarks, rises=True)


def _is_whole(frame: list[float], rows: float, source: TextSource) -> bool:
    """Whether a frame has all its rows. One that is cut short gets a remark."""
    if frame and frame[2] < rows:
        source.remarks.note("text", f"frame {frame[0]:.0f} is cut short, and left out", key="cut")
    return bool(frame) and frame[2] >= rows


def _xsensor(source: TextSource) -> Table:
    """Read XSENSOR's export, whose frames have a time, and a load and a grid for each sensor.

    Its groups only repeat what the sensors hold, and are left out.
    """

    def frames() -> Iterator[dict[str, str | float]]:
        frame: dict[str, str | float] = {}
        sensor, in_grid = "", False
        for number, line in source.lines():
            key, _, value = (
                part.strip(',;\t" ') for part in re.split(r"([,;\t]|$)", line, maxsplit=1)
            )
            key = unicodedata.normalize("NFKC", key).rstrip(".").upper()
            if key[:1].isdecimal():
                if in_grid and sensor:
                    frame[sensor] = float(frame.get(sensor, 0)) + _row_sum(line, number)
                continue
            in_grid = key == "SENSELS"
            if key == "FRAME":
                yield from [frame] * bool(frame.get("TIME"))
                frame, sensor = {}, ""
            elif key in ("SENSOR", "GROUP"):
                sensor = value * (key == "SENSOR")
            elif key == "TIME":
                frame[key] = value
        yield from [frame] * bool(frame.get("TIME"))

    sensors = [key for key in next(frames(), {}) if key != "TIME"]
    if not sensors:
        raise DataError("its first frame has no time or no pressures; export it again with both")
    names = [
        _force_name(side, False) if (side := side_of_xsensor(sensor)) or not sensors[1:] else sensor
        for sensor in sensors
    ]
    for sensor in set(names) & set(sensors):
        text = f"the sensor {sensor!r} is of no known foot, and is used only if --channel names it"
        source.remarks.note("columns", text)

    def numbers(batch: list[dict[str, str | float]]) -> Floats:
        cells = pd.Series([str(frame["TIME"]) for frame in batch], dtype="string")
        times_s = TimestampParser().seconds(cells)
        sums = [[frame.get(sensor, np.nan) for sensor in sensors] for frame in batch]
        return np.column_stack([times_s, np.array(sums, float).reshape(len(batch), -1)])

    chunks = _chunked(frames, numbers)
    return Table(
        source.path,
        "XSENSOR",
        ["time", *names],
        chunks,
        date_columns=[0],
        remarks=source.remarks,
        rises=True,
    )


def side_of_xsensor(sensor: str) -> Side:
    """The foot of an XSENSOR insole, whose model name ends in -LF or -RF."""
    feet = re.findall(r"-([LR])F\b", unicodedata.normalize("NFKC", sensor).upper())
    return side_of("".join(feet[:1]))


def _chunked(
    frames: Callable[[], Iterator[Frame]], numbers: Callable[[list[Frame]], Floats]
) -> Callable[[Sequence[int]], Iterator[Chunk]]:
    """Make a table's `chunks` function, which reads `frames` and converts them with `numbers`."""

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        rest, done = frames(), 0
        while batch := list(islice(rest, CHUNK_FRAMES)):
            yield Chunk(numbers(batch)[:, columns], row_locator("frame", done))
            done += len(batch)

    return chunks


def _force_name(side: Side, in_newtons: bool) -> str:
    return f"{side or ''}_force".lstrip("_") + " [N]" * in_newtons


def _first_number(text: str) -> float:
    return read_number(match[0]) if (match := re.search(r"\d+([.,]\d+)?", text)) else 0


def _row_sum(line: str, number: int) -> float:
    if ";" in line or "\t" in line:
        line = line.replace(",", ".")
    cells = filter(None, _CELL.split(line.replace('"', "").replace("\N{MINUS SIGN}", "-")))
    try:
        return sum(math.nan if cell.lower() in MISSING else float(cell) for cell in cells)
    except ValueError:
        raise DataError(f"line {number} is not a row of pressures; correct it") from None
