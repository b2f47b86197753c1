"""XDF, in which LabRecorder saves Lab Streaming Layer's streams, each with its own times."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamgait.errors import DataError, require_extra
from streamgait.naming import Hints
from streamgait.naming.assign import find_column
from streamgait.naming.labels import stream_columns
from streamgait.naming.parts import guess_one
from streamgait.naming.spellings import listed
from streamgait.recordings.assemble import assemble
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table
from streamgait.recordings.timeline import joined
from streamgait.remarks import Remarks
from streamgait.samples import Floats

CHUNK_ROWS = 2**16
NEARLY_WHOLE = 0.95
"""A stream that lasts less of the longest one's time does not lead, as it would cut that short."""
_OF_THE_BODY = re.compile("eeg|emg|ecg", re.IGNORECASE)
"""Such a stream's `Fz` is an electrode."""


def open_xdf(path: Path, hints: Hints) -> Recording:
    """The streams that hold a channel are joined at the times of the fastest."""
    remarks = Remarks()
    streams = [
        stream
        for stream in _load(path, remarks)
        if isinstance(stream["time_series"], np.ndarray) and len(stream["time_stamps"]) > 1
    ]
    if not streams:
        raise DataError("none of its streams holds samples of numbers")
    spans_s = [np.ptp(stream["time_stamps"]) for stream in streams]
    tables = [_table(path, stream, remarks, named=len(streams) > 1) for stream in streams]
    wanted = [at for at, table in enumerate(tables) if _is_wanted(table, streams[at], hints)]
    wanted = wanted or list(range(len(tables)))
    whole_s = NEARLY_WHOLE * max(spans_s[at] for at in wanted)
    wanted.sort(key=lambda at: (spans_s[at] < whole_s, *_precedence(streams[at]["time_stamps"])))
    lead, *others = (tables[at] for at in wanted)
    if len(streams) > 1:
        titles = listed([_text(streams[at]["info"], "name") for at in wanted])
        remarks.note("columns", f"of its {len(streams)} streams, {titles} are read")
    return assemble(joined(lead, others, hints), hints)


def _precedence(times_s: Floats) -> tuple[float, float]:
    """The faster first, and of two with about one rate the earlier."""
    return float(f"{np.ptp(times_s) / len(times_s):.1g}"), times_s[0]


class _Complaints(logging.Handler):
    """pyxdf reads on past damage, and tells only its logger."""

    def __init__(self, remarks: Remarks) -> None:
        super().__init__(logging.ERROR)
        self._remarks = remarks

    def emit(self, record: logging.LogRecord) -> None:
        self._remarks.warn("text", "the file is damaged, and samples may be missing", key="damage")


def _load(path: Path, remarks: Remarks) -> list[dict[str, Any]]:
    require_extra("formats", "pyxdf")
    import pyxdf

    logger, complaints = logging.getLogger("pyxdf"), _Complaints(remarks)
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(complaints)
    try:
        # Its dejittering would spread a short dropout over the whole stream.
        streams: list[dict[str, Any]] = pyxdf.load_xdf(str(path), dejitter_timestamps=False)[0]
    except Exception as error:  # It raises all kinds, the plain one too.
        raise DataError(f"not a readable XDF file ({error}); record it again") from error
    finally:
        logger.removeHandler(complaints)
        logger.propagate = propagated
    return streams


def _table(path: Path, stream: dict[str, Any], remarks: Remarks, named: bool) -> Table:
    # Chunks that are stamped on arrival may overlap a little.
    times_s, values = np.maximum.accumulate(stream["time_stamps"]), stream["time_series"]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, len(times_s), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            yield Chunk(np.column_stack([times_s[rows], values[rows]])[:, columns])

    names = _names(stream["info"], values.shape[1], named)
    return Table(path, "XDF", ["time [s]", *names], chunks, remarks=remarks)


def _names(info: dict[str, Any], count: int, named: bool) -> list[str]:
    described = [
        (_text(channel, "label") or _text(channel, "name"), _text(channel, "unit"))
        for channel in _child(_child(info, "desc"), "channels").get("channel") or []
    ]
    return stream_columns(_text(info, "name"), _text(info, "type"), described, count, named)


def _child(node: Any, key: str) -> dict[str, Any]:
    child = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return child if isinstance(child, dict) else {}


def _text(node: Any, key: str) -> str:
    text = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return text.strip() if isinstance(text, str) else ""


def _is_wanted(table: Table, stream: dict[str, Any], hints: Hints) -> bool:
    mapped = (name for role in hints.channels for name in hints.columns(role))
    found = (find_column(table.names, each) for name in mapped for each in (name, f"{name} x"))
    electric = _OF_THE_BODY.search(_text(stream["info"], "type") + _text(stream["info"], "name"))
    return any(found) or (not electric and any(map(guess_one, table.names)))
