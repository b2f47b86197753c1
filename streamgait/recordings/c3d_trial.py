"""C3D trials: markers, the model's joint angles, and stored events as labels."""

import math
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import c3d
import numpy as np

from streamgait.channels import AXES
from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.recordings.assemble import Chunk, Table, assemble
from streamgait.recordings.labels import Labels
from streamgait.recordings.recording import Recording

CHUNK_FRAMES = 4096
MAX_TEXTS = 2**16
"""Entries of one parameter. Its 16-bit length leaves room for no more, unless they are empty."""
_DAMAGE = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    MemoryError,
    TypeError,
    ValueError,
    struct.error,
)
_EVENT = re.compile(
    r"(left|right|l|r)?(?:(footstrike|heelstrike|initialcontact|hs|fs|ic|on)|"
    r"(footoff|toeoff|to|fo|off))(?:gs)?(left|right)?"
)


@contextmanager
def c3d_reader(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        try:
            with warnings.catch_warnings(action="ignore"):
                reader = c3d.Reader(file)
            yield reader
        except DataError:
            raise
        except _DAMAGE as error:
            reason = str(error) or "its sizes are impossible"
            raise DataError(f"not a readable C3D file ({reason}); export it again") from error


def open_c3d(path: Path, hints: Hints) -> Recording:
    with c3d_reader(path) as reader:
        rate_hz, frames = float(reader.point_rate), int(reader.frame_count)
        if not rate_hz > 0:
            raise DataError("the C3D file gives no frame rate")
        points = (texts(reader, "POINT:LABELS") + texts(reader, "POINT:LABELS2"))[
            : reader.point_used
        ]
        unit, angle_unit, screen_up = (
            "".join(texts(reader, f"POINT:{key}")[:1])
            for key in ("UNITS", "ANGLE_UNITS", "Y_SCREEN")
        )
        labels = _labels(reader, (reader.first_frame - 1) / rate_hz)
    names = [
        f"{point} {axis} [{angle_unit if 'angle' in point.lower() else unit}]".removesuffix(" []")
        for point in points
        for axis in AXES
    ]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        with c3d_reader(path) as reader:
            rest, done = reader.read_frames(), 0
            while done < frames:
                with warnings.catch_warnings(action="ignore"):
                    chunk = np.array([frame[1] for frame in islice(rest, CHUNK_FRAMES)], float)
                if not len(chunk):
                    raise DataError(f"the file is truncated: it ends at frame {done} of {frames}")
                chunk[chunk[:, :, 3] < 0] = np.nan
                values = chunk[:, :, :3].reshape(len(chunk), -1)[:, columns]
                yield Chunk(values)
                done += len(chunk)

    stated_up = {"+X": "x", "+Y": "y", "+Z": "z"}.get(screen_up.upper())
    recording = assemble(Table(path, "C3D", names, chunks, rate_hz, True, stated_up), hints)
    recording.labels = labels
    return recording


def texts(reader: Any, key: str) -> list[str]:
    """A text parameter's entries, or none if it is absent."""
    parameter = reader.get(key)
    if parameter is None or not parameter.dimensions:
        return []
    width, count = parameter.dimensions[0], math.prod(parameter.dimensions[1:])
    if count > MAX_TEXTS:
        raise DataError(f"not a readable C3D file ({key} has an impossible shape); export it again")
    entries = (parameter.bytes[at * width : (at + 1) * width] for at in range(count))
    return [entry.decode(errors="replace").strip(" \0") for entry in entries]


def event_times(reader: Any) -> list[float]:
    """The times in the EVENT group, which are stored as minutes and seconds from frame 1."""
    times, used = reader.get("EVENT:TIMES"), reader.get("EVENT:USED")
    if times is None or not times.bytes:
        return []
    pairs = np.ravel(times.float_array).reshape(-1, 2)[: int(used.uint16_value) if used else None]
    return [60 * minutes + seconds for minutes, seconds in pairs.tolist()]


def _stored_events(reader: Any) -> list[tuple[str, float]]:
    """Each event's context and label in one, and its time. Old files keep them in the header."""
    if not (times_s := event_times(reader)):
        return list(zip(reader.header.event_labels, reader.header.event_timings, strict=False))
    blank = [""] * len(times_s)
    contexts, names = (texts(reader, f"EVENT:{key}") + blank for key in ("CONTEXTS", "LABELS"))
    return [(f"{a} {b}", time_s) for a, b, time_s in zip(contexts, names, times_s, strict=False)]


def _labels(reader: Any, start_s: float) -> Labels:
    events = [
        (match, time_s)
        for name, time_s in _stored_events(reader)
        if (match := _EVENT.fullmatch(re.sub("[^a-z]|general", "", name.lower())))
    ]
    # Some labs store each contact twice. Those from the force plates, ON and OFF, are the better.
    from_plates = [event for event in events if (event[0][2] or event[0][3]) in ("on", "off")]
    labels = Labels()
    for match, time_s in from_plates or events:
        if side := match[1] or match[4]:
            kind = "heel_strike" if match[2] else "toe_off"
            labels.add(
                kind, "left" if side[0] == "l" else "right", round(float(time_s) - start_s, 5)
            )
    labels.partial = all(len(times_s) < 3 for times_s in labels.times_s.values())
    return labels
