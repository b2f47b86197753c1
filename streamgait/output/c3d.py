"""Writes a copy of a C3D trial with gait events, as Vicon Nexus and Mokka expect them.

Only the EVENT group and the pointers to the data change. Everything else is copied byte for
byte, which a round trip through a C3D library would not do.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamgait._util.atomic_write import atomic_file
from streamgait.errors import DataError, UsageError
from streamgait.events import Event
from streamgait.recordings import naming_file
from streamgait.recordings.formats.c3d import event_times
from streamgait.recordings.formats.c3d_file import BLOCK, DEC, C3d, Entry

PART_EVENTS = MAX_BLOCKS = 255
"""One byte counts a parameter's entries, and one the blocks of all parameters."""
KINDS = {"heel_strike": ("Foot Strike", 1), "toe_off": ("Foot Off", 2)}
DESCRIPTION = "Detected by streamgait"
COPY_BYTES = 2**20
"""The samples are copied in pieces, so that a long trial needs no memory."""
_TEXT_COLUMNS = ("CONTEXTS", "LABELS", "DESCRIPTIONS", "SUBJECTS")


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
    with atomic_file(target) as append:
        for piece in _copy(source, events):
            append(piece)


def holds_other_than_a_copy(target: Path, source: Path) -> bool:
    """Whether a file is there that is neither empty nor written by `write_c3d_events`."""
    if not target.is_file() or not target.stat().st_size:
        return False
    try:
        if DESCRIPTION in C3d(target).texts("EVENT:DESCRIPTIONS"):
            return False
        with target.open("rb") as file:  # The copy of a trial without steps bears no mark.
            same = all(file.read(len(piece)) == piece for piece in _copy(source, []))
            return not same or bool(file.read(1))
    except DataError:
        return True


def _copy(source: Path, events: Iterable[Event]) -> Iterator[bytes]:
    with naming_file(source), source.open("rb") as original:
        trial = C3d(source)
        header = bytearray(original.read(trial.parameter_start))
        try:
            head = _new_head(trial, header, _marks(trial, events))
        except DataError:
            raise
        except (LookupError, ValueError, OverflowError, struct.error) as error:
            raise DataError(f"its parameters are damaged ({error}); write --to FILE.csv") from error
        yield head
        original.seek(trial.data_start)
        while piece := original.read(COPY_BYTES):
            yield piece


def _marks(trial: C3d, events: Iterable[Event]) -> list[_Mark]:
    start_s = (trial.first_frame - 1) / trial.rate_hz
    subject = "".join(trial.texts("SUBJECTS:NAMES")[:1])
    marks = list(_stored(trial))
    for event in events:
        if event.type in KINDS:
            label, icon = KINDS[event.type]
            own = (event.side or "general").title(), label, DESCRIPTION, subject
            marks.append(_Mark(own, start_s + event.time_s, icon))
    return marks


def _stored(trial: C3d) -> Iterator[_Mark]:
    times_s = event_times(trial)
    columns = [trial.texts(f"EVENT:{name}") + [""] * len(times_s) for name in _TEXT_COLUMNS]
    icons, flags = (
        trial.numbers(f"EVENT:{name}").astype(int).tolist() + [0] * len(times_s)
        for name in ("ICON_IDS", "GENERIC_FLAGS")
    )
    for time_s, icon, flag, context, label, *rest in zip(
        times_s, icons, flags, *columns, strict=False
    ):
        if label.title() in ("Foot Strike", "Foot Off"):
            context, label, icon = "General", f"Stored {context} {label}", 0
        yield _Mark((context, label, *rest), time_s, icon, flag)


def _new_head(trial: C3d, header: bytearray, marks: Sequence[_Mark]) -> bytes:
    """The header and parameters with the new events."""
    entries, order, processor = list(trial.entries), trial.order, trial.processor
    first_block, data_block = (at // BLOCK + 1 for at in (trial.parameter_start, trial.data_start))
    groups = {entry.name.upper(): -entry.group for entry in entries if entry.group < 0}
    wanted = {b"EVENT": _event_table(marks, order, processor)}
    if b"EVENT_CONTEXT" not in groups:
        wanted[b"EVENT_CONTEXT"] = _context_table(order)
    for name, parameters in wanted.items():
        if name not in groups:
            groups[name] = min(set(range(1, 128)) - set(groups.values()))
            entries.append(Entry(-groups[name], name, b"\0"))
        entries = [
            e
            for e in entries
            if e.group != groups[name] or e.name.upper().rstrip(b"0123456789") not in parameters
        ]
        entries += [Entry(groups[name], key, body) for key, body in parameters.items()]

    size = 4 + sum(4 + len(entry.name) + len(entry.body) for entry in entries) + 2
    blocks = max(-(-size // BLOCK), data_block - first_block)
    if blocks > MAX_BLOCKS:
        raise DataError(
            f"{len(marks)} events are more than a C3D file's parameters have room for; crop the "
            "trial, or write --to FILE.csv"
        )
    shift = first_block + blocks - data_block
    struct.pack_into(f"{order}H", header, 16, data_block + shift)
    section = bytearray(trial.opening[:2] + bytes([blocks, processor]))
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


def _event_table(marks: Sequence[_Mark], order: str, processor: int) -> dict[bytes, bytes]:
    """Beyond what one parameter holds, each goes on in NAME2, NAME3 and so on, as BTK has it."""
    table = {b"USED": _shorts(order, [len(marks)], ())}
    for number, start in enumerate(range(0, len(marks) or 1, PART_EVENTS), 1):
        part = _event_part(marks[start : start + PART_EVENTS], order, processor)
        table |= {name + b"%d" % number * (number > 1): body for name, body in part.items()}
    return table


def _event_part(marks: Sequence[_Mark], order: str, processor: int) -> dict[bytes, bytes]:
    times = np.array([divmod(mark.time_s, 60) for mark in marks]).reshape(-1)
    if processor == DEC:  # Its exponent's bias is larger by two, and its words are swapped.
        floats = (times * 4).astype("<f4").view("<u2").reshape(-1, 2)[:, ::-1].tobytes()
    else:
        floats = times.astype(f"{order}f4").tobytes()
    return {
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
