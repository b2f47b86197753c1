"""WFDB records, as PhysioNet publishes them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import wfdb

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.recordings.assemble import Chunk, Table, assemble
from streamgait.recordings.recording import Recording

CHUNK_SAMPLES = 2**17
_BITS = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}


def read_header(path: Path) -> Any:
    try:
        header = wfdb.rdheader(str(path.absolute().with_suffix("")))
    except (ValueError, IndexError, TypeError) as error:
        raise DataError(f"not a valid WFDB header ({error})") from error
    if len(getattr(header, "file_name", None) or ()) != header.n_sig or not header.n_sig:
        raise DataError("the WFDB header lacks signal lines, or is one of a multi-segment record")
    if not header.fs > 0:
        raise DataError("the WFDB header gives no sampling rate")
    return header


def open_wfdb(path: Path, hints: Hints) -> Recording:
    header = read_header(path)
    _check_sizes(path, header)
    stem = str(path.absolute().with_suffix(""))
    names = [
        f"{name or number} [{unit}]" if unit != "mV" else str(name or number)  # mV is the default
        for number, (name, unit) in enumerate(zip(header.sig_name, header.units, strict=True), 1)
    ]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, header.sig_len or 1, CHUNK_SAMPLES):
            stop = min(start + CHUNK_SAMPLES, header.sig_len) if header.sig_len else None
            try:
                values = wfdb.rdrecord(stem, start, stop).p_signal[:, columns]
            except (ValueError, KeyError, IndexError) as error:
                raise DataError(
                    f"the signal is unreadable from sample {start} ({error})"
                ) from error
            yield Chunk(values)

    return assemble(Table(path, "WFDB", names, chunks, float(header.fs), evenly=True), hints)


def _check_sizes(path: Path, header: Any) -> None:
    for name, encoding in dict(zip(header.file_name, header.fmt, strict=True)).items():
        signal = path.parent / name
        if not signal.is_file():
            raise DataError(f"its signal file {name} is missing; put it beside the header")
        if encoding in _BITS and header.sig_len:
            held = signal.stat().st_size * 8 // (_BITS[encoding] * header.file_name.count(name))
            if held < header.sig_len:
                raise DataError(
                    f"its signal file {name} is truncated: it ends at sample {held} of "
                    f"{header.sig_len}; fetch it again, or correct the header's first line"
                )
