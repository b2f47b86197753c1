"""Downloads `physionet:DATABASE/RECORD` into the user's cache."""

import http.client
import os
import re
import tempfile
import urllib.error
import urllib.request
from pathlib import Path

import platformdirs

from streamgait.errors import DataError, UsageError
from streamgait.progress import progress_bar

SCHEME = "physionet:"
_SEGMENT = re.compile(r"\w[\w.-]*", re.ASCII)


def fetch(source: str) -> Path:
    """The cached file that names a record, after downloading whatever is missing."""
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
        from streamgait.recordings.wfdb_record import read_header

        for signal in dict.fromkeys(read_header(path).file_name):
            if not _SEGMENT.fullmatch(signal):
                raise DataError(f"{source}: its header names a file outside the record, {signal!r}")
            _cached(folder, signal)
        if folder[0] == "gaitndd":
            _cached(folder, f"{path.stem}.ts", optional=True)
    return path


def _cached(folder: list[str], name: str, optional: bool = False) -> Path:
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
    """A broken download leaves nothing in the cache."""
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
