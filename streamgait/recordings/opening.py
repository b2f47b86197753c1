"""Which reader a file gets. Each imports its library only when it is needed."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.recordings.recording import Recording
from streamgait.recordings.suffixes import is_text

if TYPE_CHECKING:
    from streamgait.recordings.companions import Companions

READERS = {
    ".hea": "wfdb_record.open_wfdb",
    ".c3d": "c3d_trial.open_c3d",
    ".parquet": "parquet.open_parquet",
    ".xdf": "xdf.open_xdf",
    ".xdfz": "xdf.open_xdf",
    ".zip": "bundles.open_zip",
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "bundles.open_workbook"),
}
"""Any other file is read as text."""


def open_file(path: Path, hints: Hints) -> Recording:
    suffix = path.suffix.lower()
    if suffix in (".npz", ".npy"):
        raise DataError("load NumPy arrays yourself and pass them to streamgait.detect")
    if suffix == ".sgr":
        from streamgait.recordings.raw import open_raw

        return open_raw(path)
    if suffix in READERS:
        module, _, function = READERS[suffix].partition(".")
        path.stat()
        reader = getattr(import_module(f"streamgait.recordings.{module}"), function)
        recording: Recording = reader(path, hints)
        return recording
    if imu := imu_of(path, hints):
        return open_files(list(imu.used.values()), imu.name, hints)
    from streamgait.recordings.text import open_text
    from streamgait.recordings.text.source import TextSource

    return open_text(TextSource(path, hints.encoding), hints)


def open_files(paths: list[Path], name: str, hints: Hints) -> Recording:
    """Tables of text that each hold a part of one sensor."""
    from streamgait.recordings.companions import open_together
    from streamgait.recordings.text.source import TextSource

    return open_together([TextSource(path, hints.encoding) for path in paths], name, hints)


def imu_of(path: Path, hints: Hints) -> "Companions | None":
    """The files beside it with which it makes one IMU, if it is such a part."""
    if not (is_text(path) and path.is_file()):
        return None
    from streamgait.recordings.companions import are_halves, companions_among, sensor_in

    beside = filter(is_text, path.parent.iterdir()) if sensor_in(path) else ()
    found = (imu for imu in companions_among(beside) if path in imu.members)
    return next((imu for imu in found if are_halves(imu, hints)), None)
