"""Files to blocks, one module a format."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.recordings.feet import Feet, feet_of, one_walk
from streamgait.recordings.opening import find_recordings, open_file, open_files, together
from streamgait.recordings.recording import Recording, Source, naming_file
from streamgait.samples import Block

__all__ = ["Recording", "Source", "find_recordings", "naming_file", "open_recording"]


def open_recording(source: Source | Mapping[str, Source], hints: Hints | None = None) -> Recording:
    """Open a file in any supported format, a WFDB record's stem, or `physionet:DB/RECORD`.

    A folder must hold just one recording. `{"left": path, "right": path}` gives a file a foot.
    """
    hints = hints or Hints()
    source = feet_of(source) if isinstance(source, Mapping) else source
    if isinstance(source, Feet):
        feet = {side: _open_foot(files, hints) for side, files in source.files.items()}
        return one_walk(source.name, feet)
    path = _path_of(source, hints)
    with naming_file(source):
        return _blaming(source, open_file(path, hints))


def _path_of(source: Source, hints: Hints) -> Path:
    path = Path(source)
    if os.fspath(source).startswith("physionet:"):
        from streamgait.recordings.formats.physionet import fetch

        return fetch(os.fspath(source))
    if not path.is_file() and Path(f"{path}.hea").is_file():
        return Path(f"{path}.hea")
    if not path.is_dir():
        return path
    first, *others = find_recordings([path], hints=hints)
    if others:
        raise DataError(f"{source}: the folder holds {1 + len(others)} recordings; name one")
    return Path(first)


def _open_foot(files: list[str], hints: Hints) -> Recording:
    first, *others = together(files, hints)
    if not others:
        return open_recording(first, hints)
    with naming_file(first):
        return _blaming(first, open_files([Path(file) for file in (first, *others)], "", hints))


def _blaming(source: Source, recording: Recording) -> Recording:
    def blocks() -> Iterator[Block]:
        with naming_file(source):
            yield from recording.blocks()

    return replace(recording, blocks=blocks)
