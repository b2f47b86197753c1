"""Which recordings some sources name: a folder's files, and those that belong together.

Which reader a file gets. Each imports its library only when it is needed.
"""

import logging
import os
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from streamgait.errors import DataError, StreamgaitError, UsageError
from streamgait.naming import Hints
from streamgait.recordings.feet import Feet, split_label
from streamgait.recordings.recording import OCCASIONAL, USUAL, Recording, Source, ends_in, is_text

if TYPE_CHECKING:
    from streamgait.recordings.split_imu import SplitImu

READERS = {
    ".hea": "physionet.open_wfdb",
    ".c3d": "c3d.open_c3d",
    ".parquet": "parquet.open_parquet",
    ".xdf": "xdf.open_xdf",
    ".xdfz": "xdf.open_xdf",
    ".zip": "archives.open_zip",
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "archives.open_workbook"),
}
"""Any other file is read as text."""


def open_file(path: Path, hints: Hints) -> Recording:
    suffix = path.suffix.lower()
    if suffix in (".npz", ".npy"):
        raise DataError("load NumPy arrays yourself and pass them to streamgait.detect")
    if suffix == ".sgr":
        from streamgait.recordings.formats.sgr import open_raw

        return open_raw(path)
    if suffix in READERS:
        module, _, function = READERS[suffix].partition(".")
        path.stat()
        reader = getattr(import_module(f"streamgait.recordings.formats.{module}"), function)
        recording: Recording = reader(path, hints)
        return recording
    if imu := imu_of(path, hints):
        return open_files(list(imu.used.values()), imu.name, hints)
    from streamgait.recordings.text import open_text
    from streamgait.recordings.text.source import TextSource

    return open_text(TextSource(path, hints.encoding), hints)


def open_files(paths: list[Path], name: str, hints: Hints) -> Recording:
    """Tables of text that each hold a part of one sensor."""
    from streamgait.recordings.split_imu import open_together
    from streamgait.recordings.text.source import TextSource

    return open_together([TextSource(path, hints.encoding) for path in paths], name, hints)


def imu_of(path: Path, hints: Hints) -> "SplitImu | None":
    """The files beside it with which it makes one IMU, if it is such a part."""
    if not (is_text(path) and path.is_file()):
        return None
    from streamgait.recordings.split_imu import are_halves, sensor_in, split_imus_among

    beside = filter(is_text, path.parent.iterdir()) if sensor_in(path) else ()
    found = (imu for imu in split_imus_among(beside) if path in imu.members)
    return next((imu for imu in found if are_halves(imu, hints)), None)


log = logging.getLogger(__name__)

APP_NOTES = ("Metadata.csv", "meta")
"""Sensor Logger and phyphox save a folder a recording, and mark it with these."""


def find_recordings(
    sources: Iterable[Source], skip: Iterable[Source] = (), hints: Hints | None = None
) -> list[Source]:
    """The sources, with each folder replaced by the recordings in and below it, but for `skip`.

    Of the files of one recording, only one is listed.
    """
    hints, skipped = hints or Hints(), {Path(path).resolve() for path in skip}
    found: list[Source] = []
    for source in together(sources, hints):
        if isinstance(source, Feet) or not Path(source).is_dir():
            found.append(source)
        else:
            found += together(map(str, _inside(Path(source), skipped, hints)), hints)
    return found


def together(sources: Iterable[Source], hints: Hints) -> list[Source]:
    """The sources, with a walker's labelled files as one, and each IMU's files once."""
    found: list[Source] = []
    walkers: dict[str, Feet] = {}
    covered: set[Path] = set()
    for source in sources:
        label, text = (None, "") if isinstance(source, Feet) else split_label(os.fspath(source))
        if label:
            if label.name not in walkers:
                found.append(walkers.setdefault(label.name, Feet(label.name)))
            elif not label.side or None in walkers[label.name].files:
                raise UsageError("two recordings have one name; tell them apart with NAME=FILE")
            walkers[label.name].files.setdefault(label.side, []).append(text)
        elif not text:
            found.append(source)
        elif Path(text).absolute() not in covered:
            imu = imu_of(Path(text), hints)
            covered |= {path.absolute() for path in imu.members} if imu else set()
            found.append(text)
    return found


def _inside(folder: Path, skipped: set[Path], hints: Hints) -> list[Path]:
    paths = [path for path in sorted(folder.rglob("*")) if ends_in(path, USUAL + OCCASIONAL)]
    paths = [path for path in paths if path.is_file() and path.resolve() not in skipped]
    for note in (note for name in APP_NOTES for note in folder.rglob(name)):
        if imu := imu_of(note.with_name("Gyroscope.csv"), hints):
            beside = (note.parent, note)
            paths = [p for p in paths if p.parent not in beside or p == imu.used["gyr"]]
    if any(ends_in(path, USUAL) for path in paths):
        paths = [path for path in paths if ends_in(path, USUAL) or _is_recording(path, hints)]
    if not paths:
        raise DataError(f"{folder}: it holds no file ending in {', '.join(USUAL + OCCASIONAL)}")
    return paths


def _is_recording(path: Path, hints: Hints) -> bool:
    """Whether it gives channels, or fails for another reason than that it has none."""
    from streamgait.naming.assign import UnnamedError
    from streamgait.recordings.text.layout import NoTableError

    try:
        reason = "it has no sensor" * bool(open_file(path, hints).missing)
    except (UnnamedError, NoTableError):
        reason = "it has no column that streamgait knows"
    except (DataError, OSError):
        return True
    except StreamgaitError as error:
        reason = str(error)
    if reason:
        log.info("%s is left out: %s", path, reason)
    return not reason
