"""Files to blocks, one module a format. Each imports its library only when it is needed."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from streamgait.errors import DataError, ModelError
from streamgait.naming import Hints
from streamgait.recordings.recording import Recording
from streamgait.samples import Block

__all__ = ["Recording", "find_recordings", "naming_file", "open_recording"]

Source = str | os.PathLike[str]
SUFFIXES = (".hea", ".c3d", ".csv", ".tsv", ".txt", ".trc", ".sgr")


def open_recording(source: Source, hints: Hints | None = None) -> Recording:
    """Open a file in any supported format, a WFDB record's stem, or `physionet:DB/RECORD`."""
    hints = hints or Hints()
    path = Path(source)
    if os.fspath(source).startswith("physionet:"):
        from streamgait.recordings.physionet import fetch

        path = fetch(os.fspath(source))
    elif not path.is_file() and Path(f"{path}.hea").is_file():
        path = Path(f"{path}.hea")
    with naming_file(source):
        recording = _open(path, hints)

    def blocks() -> Iterator[Block]:
        with naming_file(source):
            yield from recording.blocks()

    return replace(recording, blocks=blocks)


def find_recordings(sources: Iterable[Source], skip: Iterable[Source] = ()) -> list[str]:
    """The sources, with each folder replaced by the recordings in and below it, but for `skip`."""
    skipped = {Path(path).resolve() for path in skip}
    found = []
    for source in sources:
        if not Path(source).is_dir():
            found.append(os.fspath(source))
            continue
        inside = [path for path in sorted(Path(source).rglob("*")) if _looks_like_recording(path)]
        inside = [path for path in inside if path.resolve() not in skipped]
        if not inside:
            raise DataError(f"{source}: the folder holds no file ending in {', '.join(SUFFIXES)}")
        found += map(str, inside)
    return found


@contextmanager
def naming_file(source: Source) -> Iterator[None]:
    """Make every complaint about the data start with the file's name."""
    try:
        yield
    except (DataError, ModelError) as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error
    except OSError as error:
        raise DataError(f"{source}: {error.strerror or error}") from error


def _looks_like_recording(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    beside = name.startswith(".") or name.endswith(".labels.csv")
    return path.is_file() and name.endswith(SUFFIXES) and not beside


def _open(path: Path, hints: Hints) -> Recording:
    match path.suffix.lower():
        case ".hea":
            from streamgait.recordings.wfdb_record import open_wfdb

            path.stat()
            return open_wfdb(path, hints)
        case ".c3d":
            from streamgait.recordings.c3d_trial import open_c3d

            return open_c3d(path, hints)
        case ".sgr":
            from streamgait.recordings.raw import open_raw

            return open_raw(path)
        case ".npz" | ".npy":
            raise DataError("load NumPy arrays yourself and pass them to streamgait.detect")
        case _:
            from streamgait.recordings.text import open_text

            return open_text(path, hints)
