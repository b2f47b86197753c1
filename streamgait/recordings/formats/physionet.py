"""Reads WFDB records, PhysioNet's format, and downloads `physionet:DATABASE/RECORD` to a cache."""

import http.client
import os
import re
import shutil
import tempfile
import urllib.error
import urllib.request
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import wfdb

from streamgait._util.progress import progress_bar
from streamgait.errors import DataError, UsageError
from streamgait.naming import Hints
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table
from streamgait.samples import Floats

SCHEME = "physionet:"
_SEGMENT = re.compile(r"\w[\w.-]*", re.ASCII)
CHUNK_SAMPLES = 2**17
MAX_HEADER_BYTES = 2**20
_BITS_PER_SAMPLE = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}
_LINE_WITH_DATE = re.compile(
    rb"^([ \t]*[^#\s]\S*(?:[ \t]+\S+){3})[ \t]+\S.*?(?=\r?$)", re.MULTILINE
)
"""A header's record line, whose first four fields are captured without the time and date."""


class _WfdbRecord:
    """A WFDB record on disk, whose header and signals are read with the wfdb library.

    The library refuses a header with an invalid date. It is then given a temporary copy of the
    header without the date, beside links to the signal files.
    """

    def __init__(self, path: Path) -> None:
        self.stem = str(path.absolute().with_suffix(""))
        try:
            self.header = _parse(self.stem)
        except DataError:
            with path.open("rb") as file:
                undated = _LINE_WITH_DATE.sub(rb"\1", file.read(MAX_HEADER_BYTES), count=1)
            folder = Path(tempfile.mkdtemp())
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            (folder / "record.hea").write_bytes(undated)
            self.stem = str(folder / "record")
            self.header = _parse(self.stem)
            for name in set(getattr(self.header, "file_name", None) or ()):
                _link(path.absolute().parent / name, folder / name)

    def read(self, start: int, stop: int | None, columns: Sequence[int]) -> Floats:
        """Read these signals from frame `start` to `stop`, all interpolated to the fastest rate."""
        counts = [count or 1 for count in self.header.samps_per_frame]
        if max(counts) == 1:
            values: Floats = wfdb.rdrecord(self.stem, start, stop).p_signal[:, columns]
            return values
        further = stop and min(stop + 1, self.header.sig_len)
        signals = wfdb.rdrecord(self.stem, start, further, smooth_frames=False).e_p_signal
        frames = stop - start if stop else len(signals[0]) // counts[0]
        times = np.arange(frames * max(counts)) / max(counts)
        own = ((signals[at], counts[at]) for at in columns)
        return np.column_stack([np.interp(times, np.arange(len(s)) / n, s) for s, n in own])


def read_header(path: Path) -> Any:
    return _checked(_WfdbRecord(path).header)


def _parse(stem: str) -> Any:
    try:
        return wfdb.rdheader(stem)
    except (ValueError, IndexError, TypeError) as error:
        raise DataError(f"not a valid WFDB header ({error})") from error


def _link(signal: Path, link: Path) -> None:
    try:
        link.symlink_to(signal)
    except OSError:  # On Windows, few users may create symbolic links.
        if signal.is_file():
            shutil.copyfile(signal, link)


def _checked(header: Any) -> Any:
    if len(getattr(header, "file_name", None) or ()) != header.n_sig or not header.n_sig:
        raise DataError("the WFDB header lacks signal lines, or is one of a multi-segment record")
    if not header.fs > 0:
        raise DataError("the WFDB header gives no sampling rate")
    return header


def open_wfdb(path: Path, hints: Hints) -> Recording:
    record = _WfdbRecord(path)
    header = _checked(record.header)
    _check_sizes(path, header)
    names = [
        f"{name or number} [{unit}]" if unit != "mV" else str(name or number)  # mV is the default
        for number, (name, unit) in enumerate(zip(header.sig_name, header.units, strict=True), 1)
    ]
    max_per_frame = max(count or 1 for count in header.samps_per_frame)
    step = max(CHUNK_SAMPLES // max_per_frame, 1)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, header.sig_len or 1, step):
            stop = min(start + step, header.sig_len) if header.sig_len else None
            try:
                values = record.read(start, stop, columns)
            except (ValueError, KeyError, IndexError) as error:
                raise DataError(
                    f"the signal is unreadable from sample {start} ({error})"
                ) from error
            yield Chunk(values)

    rate_hz = float(header.fs) * max_per_frame
    recording = assemble(Table(path, "WFDB", names, chunks, rate_hz, is_evenly_sampled=True), hints)
    recording.counted_from_s = 0.0
    return recording


def _check_sizes(path: Path, header: Any) -> None:
    """Raise a DataError if a signal file is missing, or is shorter than the header says."""
    for name, encoding in dict(zip(header.file_name, header.fmt, strict=True)).items():
        signal = path.parent / name
        if not signal.is_file():
            raise DataError(f"its signal file {name} is missing; put it beside the header")
        if encoding in _BITS_PER_SAMPLE and header.sig_len:
            signals = zip(header.file_name, header.samps_per_frame, strict=True)
            per_frame = sum(count or 1 for own, count in signals if own == name)
            held = signal.stat().st_size * 8 // (_BITS_PER_SAMPLE[encoding] * per_frame)
            if held < header.sig_len:
                raise DataError(
                    f"its signal file {name} is truncated: it ends at sample {held} of "
                    f"{header.sig_len}; fetch it again, or correct the header's first line"
                )


def fetch(source: str) -> Path:
    """Download a record's files unless they are cached, and return the path of the one to open."""
    parts = source.removeprefix(SCHEME).split("/")
    if len(parts) < 2 or not all(map(_SEGMENT.fullmatch, parts)):
        raise UsageError(
            f"{source}: write physionet:DATABASE/RECORD, as physionet:gaitndd/control1"
        )
    if not re.fullmatch(r"\d+(\.\d+)+", parts[1]):
        parts.insert(1, "1.0.0")
    *folder, name = parts
    if not Path(name).suffix:
        name += ".txt" if folder[0] == "gaitpdb" else ".hea"
    path = _cached(folder, name)
    if path.suffix == ".hea":
        for signal in dict.fromkeys(read_header(path).file_name):
            if not _SEGMENT.fullmatch(signal):
                raise DataError(f"{source}: its header names a file outside the record, {signal!r}")
            _cached(folder, signal)
        if folder[0] == "gaitndd":
            _cached(folder, f"{path.stem}.ts", optional=True)
    return path


def _cached(folder: list[str], name: str, optional: bool = False) -> Path:
    """The path of one file in the cache, after downloading it if needed.

    The download of an `optional` file may fail. If the server lacks it, it is not asked for again.
    """
    cache = os.environ.get("STREAMGAIT_CACHE") or platformdirs.user_cache_dir("streamgait")
    path = Path(cache, "physionet", *folder, name)
    absent = path.with_name(f"{name}.absent")
    if path.exists() or absent.exists():
        return path
    base = os.environ.get("STREAMGAIT_PHYSIONET_URL", "https://physionet.org/files")
    url = "/".join([base.rstrip("/"), *folder, name])
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        _download(url, path)
    except urllib.error.HTTPError as error:
        if not optional:
            raise DataError(
                f"{url}: {error.code} {error.reason}; check the record's name"
            ) from None
        if error.code == 404:
            absent.touch()
    except (OSError, http.client.HTTPException) as error:
        if not optional:
            raise DataError(
                f"cannot download {url} ({getattr(error, 'reason', error)}); if you are offline, "
                f"put the record's files in {path.parent}"
            ) from None
    return path


def _download(url: str, path: Path) -> None:
    """Download a file through a temporary folder, so that a failure leaves nothing in the cache."""
    with (
        urllib.request.urlopen(url, timeout=20) as response,
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
    ):
        size = int(response.headers.get("Content-Length") or 0)
        partial = Path(scratch, path.name)
        with partial.open("wb") as file, progress_bar(f"downloading {path.name}") as report:
            while data := response.read(2**16):
                file.write(data)
                report(file.tell() / size if size else 0.0)
        if partial.stat().st_size < size:
            raise OSError("the connection closed early")
        partial.replace(path)
