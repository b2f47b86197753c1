"""Reads files that hold several tables: zip archives with their members, and workbooks."""

import csv
import datetime
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from streamgait.errors import DataError, require_extra
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError
from streamgait.naming.spellings import listed
from streamgait.recordings.recording import Recording, errors_naming_file, is_text
from streamgait.recordings.split_imu import open_together, split_imus_among
from streamgait.recordings.text import open_text
from streamgait.recordings.text.layout import NoTableError
from streamgait.recordings.text.source import TextSource

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def open_zip(path: Path, hints: Hints) -> Recording:
    """Open an archive that holds the files of one split IMU, or else a single table of text."""
    with _zip_errors_explained(), zipfile.ZipFile(path) as archive:
        members = {path / name.lstrip("/"): name for name in archive.namelist()}
    members = {member: name for member, name in members.items() if is_text(member)}

    def source(member: Path) -> TextSource:
        return TextSource(member, hints.encoding, partial(_open_member, path, members[member]))

    if len(imus := split_imus_among(members)) == 1:
        name = path.stem if imus[0].name == path.name else imus[0].name
        recording = open_together([*map(source, imus[0].used.values())], name, hints)
    elif len(members) == 1:
        recording = open_text(source(*members), hints)
    elif members:
        raise DataError(f"it holds several tables, {listed([*members.values()])}; unpack it")
    else:
        raise NoTableError("the archive holds no table of text; unpack it")
    return replace(recording, path=path)


def open_workbook(path: Path, hints: Hints) -> Recording:
    """Open the sheets of one split IMU together, or else the first sheet that holds a recording."""
    sheets = {
        Path(f"{name}.csv"): partial(io.BytesIO, text) for name, text in _sheets(path).items()
    }
    if len(imus := split_imus_among(sheets)) == 1:
        used = [TextSource(sheet, "utf-8", sheets[sheet]) for sheet in imus[0].used.values()]
        return replace(open_together(used, path.stem, hints), path=path)
    errors: list[DataError] = []
    for sheet, opener in sheets.items():
        try:
            with errors_naming_file(f"sheet {sheet.stem!r}"):
                recording = open_text(TextSource(path, "utf-8", opener), hints)
        except DataError as error:
            errors.append(error)
            continue
        if len(sheets) > 1:
            text = f"of its {len(sheets)} sheets, only {sheet.stem!r} is read"
            recording.remarks.note("text", f"{text}; save another as a file of its own")
        return replace(recording, format=recording.format.replace("delimited text", "workbook"))
    errors.sort(key=lambda error: isinstance(error, UnnamedError | NoTableError))
    raise errors[0] if errors else NoTableError("the workbook is empty")


@contextmanager
def _open_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _zip_errors_explained(), zipfile.ZipFile(path) as archive, archive.open(name) as member:
        yield member


@contextmanager
def _zip_errors_explained() -> Iterator[None]:
    try:
        yield
    except _ZIP_ERRORS as error:
        raise DataError(f"the archive cannot be read ({error}); unpack it first") from error


def _sheets(path: Path) -> dict[str, bytes]:
    """Each sheet that is not empty as tab-separated text, so that the text reader can parse it."""
    require_extra("formats", "python_calamine")
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        for name in workbook.sheet_names:
            text = io.StringIO()
            rows = workbook.get_sheet_by_name(name).to_python()
            csv.writer(text, delimiter="\t").writerows(map(_cell, row) for row in rows)
            if rows:
                sheets[name] = text.getvalue().encode()
    except CalamineError as error:
        raise DataError(f"not a readable workbook ({error}); save the table as CSV") from error
    return sheets


def _cell(value: object) -> object:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.date):  # calamine gives a time at midnight as a plain date.
        return f"{value.isoformat()}T00:00:00.000000"
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, float | bool) and float(value).is_integer():
        return int(value)
    return " ".join(value.split()) if isinstance(value, str) else value
