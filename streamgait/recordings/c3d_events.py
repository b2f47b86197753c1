"""Writes a copy of a C3D trial with gait events, as Vicon Nexus and Mokka expect them.

Only the EVENT group and the pointers to the data change. Everything else is copied byte for
byte, which a round trip through a C3D library would not do.
"""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamgait.errors import DataError, UsageError
from streamgait.events import Event
from streamgait.recordings import naming_file
from streamgait.recordings.c3d_trial import c3d_reader, event_times, texts
from streamgait.whole_files import whole_file

BLOCK = 512
DEC, SGI = 85, 86
MAX_EVENTS = 255
KINDS = {"heel_strike": ("Foot Strike", 1), "toe_off": ("Foot Off", 2)}
DESCRIPTION = "Detected by streamgait"
COPY_BYTES = 2**20
"""The samples are copied in pieces, so that a long trial needs no memory."""
_TEXT_COLUMNS = ("CONTEXTS", "LABELS", "DESCRIPTIONS", "SUBJECTS")


@dataclass(frozen=True)
class _Entry:
    """A group, whose `group` is negative, or one of its parameters."""

    group: int
    name: bytes
    body: bytes
    locked: bool = False


@dataclass(frozen=True)
class _Mark:
    texts: Sequence[str]  # in the order of _TEXT_COLUMNS
    time_s: float
    icon: int = 0
    flag: int = 0


def write_c3d_events(source: Path, events: Iterable[Event], target: Path) -> None:
    """Stored Foot Strike and Foot Off events stay, renamed, so that no step counts twice."""
    if target.exists() and target.samefile(source):
        raise UsageError(f"{target} is the trial itself; name another file for the copy")
    with whole_file(target) as append:
        for piece in _copy(source, events):
            append(piece)


def holds_other_than_a_copy(target: Path, source: Path) -> bool:
    """Whether a file is there that is neither empty nor written by `write_c3d_events`."""
    if not target.is_file() or not target.stat().st_size:
        return False
    try:
        with c3d_reader(target) as reader:
            if DESCRIPTION in texts(reader, "EVENT:DESCRIPTIONS"):
                return False
        with target.open("rb") as file:  # The copy of a trial without steps bears no mark.
            same = all(file.read(len(piece)) == piece for piece in _copy(source, []))
            return not same or bool(file.read(1))
    except DataError:
        return True


def _copy(source: Path, events: Iterable[Event]) -> Iterator[bytes]:
    with naming_file(source), source.open("rb") as original:
        marks = _marks(source, events)
        try:
            head = _new_head(original, marks)
        except DataError:
            raise
        except (LookupError, ValueError, OverflowError, struct.error) as error:
            raise DataError(f"its parameters are damaged ({error}); write --to FILE.csv") from error
        yield head
        while piece := original.read(COPY_BYTES):
            yield piece


def _marks(source: Path, events: Iterable[Event]) -> list[_Mark]:
    with c3d_reader(source) as reader:
        start_s = (reader.first_frame - 1) / float(reader.point_rate)
        subject = "".join(texts(reader, "SUBJECTS:NAMES")[:1])
        marks = list(_stored(reader))
    for event in events:
        if event.type in KINDS:
            label, icon = KINDS[event.type]
            own = (event.side or "general").title(), label, DESCRIPTION, subject
            marks.append(_Mark(own, start_s + event.time_s, icon))
    if len(marks) > MAX_EVENTS:
        raise DataError(
            f"{len(marks)} events are over the {MAX_EVENTS} that a C3D file can hold; "
            "crop the trial, or write --to FILE.csv"
        )
    return marks


def _stored(reader: Any) -> Iterator[_Mark]:
    times_s = event_times(reader)
    columns = [texts(reader, f"EVENT:{name}") + [""] * len(times_s) for name in _TEXT_COLUMNS]
    icons, flags = (
        _integers(reader, name) + [0] * len(times_s) for name in ("ICON_IDS", "GENERIC_FLAGS")
    )
    for time_s, icon, flag, context, label, *rest in zip(
        times_s, icons, flags, *columns, strict=False
    ):
        if label.title() in ("Foot Strike", "Foot Off"):
            context, label, icon = "General", f"Stored {context} {label}", 0
        yield _Mark((context, label, *rest), time_s, icon, flag)


def _integers(reader: Any, name: str) -> list[int]:
    parameter = reader.get(f"EVENT:{name}")
    if parameter is None or parameter.bytes_per_element not in (1, 2) or not parameter.dimensions:
        return []
    return [int(value) for value in np.ravel(parameter.int_array)]


def _new_head(file: Any, marks: Sequence[_Mark]) -> bytes:
    """The header and parameters with the new events. Leaves `file` at the start of the data."""
    first_block = file.read(1)[0]
    file.seek((first_block - 1) * BLOCK)
    opening = file.read(4)
    processor = opening[3]
    order = ">" if processor == SGI else "<"
    file.seek(0)
    header = bytearray(file.read((first_block - 1) * BLOCK))
    (data_block,) = struct.unpack_from(f"{order}H", header, 16)
    entries = list(_entries(file.read((data_block - first_block) * BLOCK), order))

    groups = {entry.name.upper(): -entry.group for entry in entries if entry.group < 0}
    wanted = {b"EVENT": _event_table(marks, order, processor)}
    if b"EVENT_CONTEXT" not in groups:
        wanted[b"EVENT_CONTEXT"] = _context_table(order)
    for name, parameters in wanted.items():
        if name not in groups:
            groups[name] = min(set(range(1, 128)) - set(groups.values()))
            entries.append(_Entry(-groups[name], name, b"\0"))
        entries = [
            e for e in entries if e.group != groups[name] or e.name.upper() not in parameters
        ]
        entries += [_Entry(groups[name], key, body) for key, body in parameters.items()]

    size = 4 + sum(4 + len(entry.name) + len(entry.body) for entry in entries) + 2
    blocks = max(-(-size // BLOCK), data_block - first_block)
    if blocks > 255:
        raise DataError("the C3D parameter section has no room for the events")
    shift = first_block + blocks - data_block
    struct.pack_into(f"{order}H", header, 16, data_block + shift)
    section = bytearray(opening[:2] + bytes([blocks, processor]))
    for entry in entries:
        if entry.name.upper() == b"DATA_START" and entry.body[:2] == b"\x02\0":
            moved = struct.pack(
                f"{order}H", struct.unpack_from(f"{order}H", entry.body, 2)[0] + shift
            )
            entry = replace(entry, body=entry.body[:2] + moved + entry.body[4:])
        length = -len(entry.name) if entry.locked else len(entry.name)
        section += struct.pack("bb", length, entry.group) + entry.name
        section += struct.pack(f"{order}H", 2 + len(entry.body)) + entry.body
    return bytes(header + section.ljust(blocks * BLOCK, b"\0"))


def _entries(section: bytes, order: str) -> Iterator[_Entry]:
    at = 4
    while at + 4 < len(section) and section[at] and section[at + 1]:
        length, group = struct.unpack_from("bb", section, at)
        name, at = section[at + 2 : at + 2 + abs(length)], at + 2 + abs(length)
        (offset,) = struct.unpack_from(f"{order}H", section, at)
        end = at + 2
        if group > 0:  # type, dimensions and data come before the description
            size, rank = struct.unpack_from("bB", section, end)
            end += 2 + rank + abs(size) * math.prod(section[end + 2 : end + 2 + rank])
        yield _Entry(group, name, section[at + 2 : end + 1 + section[end]], length < 0)
        at = at + offset if offset else len(section)


def _event_table(marks: Sequence[_Mark], order: str, processor: int) -> dict[bytes, bytes]:
    times = np.array([divmod(mark.time_s, 60) for mark in marks]).reshape(-1)
    if processor == DEC:  # Its exponent's bias is larger by two, and its words are swapped.
        floats = (times * 4).astype("<f4").view("<u2").reshape(-1, 2)[:, ::-1].tobytes()
    else:
        floats = times.astype(f"{order}f4").tobytes()
    return {
        b"USED": _shorts(order, [len(marks)], ()),
        **{
            name.encode(): _strings([mark.texts[at] for mark in marks])
            for at, name in enumerate(_TEXT_COLUMNS)
        },
        b"TIMES": _parameter(4, (2, len(marks)), floats),
        b"ICON_IDS": _shorts(order, [mark.icon for mark in marks], (len(marks),)),
        b"GENERIC_FLAGS": _parameter(1, (len(marks),), bytes(mark.flag & 255 for mark in marks)),
    }


def _context_table(order: str) -> dict[bytes, bytes]:
    return {
        b"USED": _shorts(order, [3], ()),
        b"LABELS": _strings(["General", "Left", "Right"]),
        b"DESCRIPTIONS": _strings(["", "Left side", "Right side"]),
        b"ICON_IDS": _shorts(order, [0, 1, 2], (3,)),
        b"COLOURS": _shorts(order, [255, 255, 0, 192, 0, 0, 0, 192, 0], (3, 3)),
    }


def _parameter(size: int, shape: Sequence[int], data: bytes) -> bytes:
    return struct.pack("bB", size, len(shape)) + bytes(shape) + data + b"\0"


def _shorts(order: str, values: Sequence[int], shape: Sequence[int]) -> bytes:
    return _parameter(2, shape, struct.pack(f"{order}{len(values)}h", *values))


def _strings(values: Sequence[str]) -> bytes:
    encoded = [value.encode()[:120] for value in values]
    width = max([1, *map(len, encoded)])
    return _parameter(-1, (width, len(values)), b"".join(value.ljust(width) for value in encoded))
