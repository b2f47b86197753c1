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
from streamgait.recordings import errors_naming_file
from streamgait.recordings.formats.c3d import event_times
from streamgait.recordings.formats.c3d_file import BLOCK_BYTES, DEC, C3d, Entry

MAX_ENTRIES = MAX_BLOCKS = 255
"""The most entries in one parameter, and the most blocks that all parameters may fill. C3D stores
each count in one byte."""
LABELS_AND_ICONS = {"heel_strike": ("Foot Strike", 1), "toe_off": ("Foot Off", 2)}
"""The C3D label and icon number of each type of event that is written."""
DESCRIPTION = "Detected by streamgait"
"""The description of each detected event, by which a copy is also recognised as streamgait's."""
COPY_BYTES = 2**20
"""The samples are copied in pieces of this size, so that a long trial need not fit in memory."""
_TEXT_COLUMNS = ("CONTEXTS", "LABELS", "DESCRIPTIONS", "SUBJECTS")


@dataclass(frozen=True)
class _C3dEvent:
    """One event as a C3D file's EVENT group stores it."""

    texts: Sequence[str]  # in the order of _TEXT_COLUMNS
    time_s: float
    icon: int = 0
    flag: int = 0


def write_c3d_events(source: Path, events: Iterable[Event], target: Path) -> None:
    """Copy the trial `source` to `target`, and add the heel strikes and toe offs among `events`.

    The trial's own Foot Strike and Foot Off events are kept under other labels, so that no step
    counts twice.
    """
    if target.exists() and target.samefile(source):
        raise UsageError(f"{target} is the trial itself; name another file for the copy")
    with atomic_file(target) as append:
        for piece in _copy(source, events):
            append(piece)


def holds_other_than_a_copy(target: Path, source: Path) -> bool:
    """Whether `target` exists, is not empty, and was not written by `write_c3d_events`."""
    if not target.is_file() or not target.stat().st_size:
        return False
    try:
        if DESCRIPTION in C3d(target).texts("EVENT:DESCRIPTIONS"):
            return False
        with target.open("rb") as file:  # A copy without detected events lacks DESCRIPTION.
            same = all(file.read(len(piece)) == piece for piece in _copy(source, []))
            return not same or bool(file.read(1))
    except DataError:
        return True


def _copy(source: Path, events: Iterable[Event]) -> Iterator[bytes]:
    """Yield the bytes of the copy: its new header and parameters, and then the trial's frames."""
    with errors_naming_file(source), source.open("rb") as original:
        trial = C3d(source)
        header = bytearray(original.read(trial.parameter_start))
        try:
            head = _new_head(trial, header, _all_events(trial, events))
        except DataError:
            raise
        except (LookupError, ValueError, OverflowError, struct.error) as error:
            raise DataError(f"its parameters are damaged ({error}); write --to FILE.csv") from error
        yield head
        original.seek(trial.data_start)
        while piece := original.read(COPY_BYTES):
            yield piece


def _all_events(trial: C3d, events: Iterable[Event]) -> list[_C3dEvent]:
    """The trial's stored events, followed by the detected ones on the trial's clock."""
    start_s = (trial.first_frame - 1) / trial.rate_hz
    subject = "".join(trial.texts("SUBJECTS:NAMES")[:1])
    items = list(_stored_events(trial))
    for event in events:
        if event.type in LABELS_AND_ICONS:
            label, icon = LABELS_AND_ICONS[event.type]
            own = (event.side or "general").title(), label, DESCRIPTION, subject
            items.append(_C3dEvent(own, start_s + event.time_s, icon))
    return items


def _stored_events(trial: C3d) -> Iterator[_C3dEvent]:
    """The trial's own events, with its Foot Strike and Foot Off events relabelled as General."""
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
        yield _C3dEvent((context, label, *rest), time_s, icon, flag)


def _new_head(trial: C3d, header: bytearray, items: Sequence[_C3dEvent]) -> bytes:
    """The file's header and parameter section, with these events as its EVENT group.

    If the parameters need more blocks than before, the pointers to the frames move accordingly.
    """
    entries, order, processor = list(trial.entries), trial.order, trial.processor
    first_block = trial.parameter_start // BLOCK_BYTES + 1
    data_block = trial.data_start // BLOCK_BYTES + 1
    groups = {entry.name.upper(): -entry.group for entry in entries if entry.group < 0}
    wanted = {b"EVENT": _event_parameters(items, order, processor)}
    if b"EVENT_CONTEXT" not in groups:
        wanted[b"EVENT_CONTEXT"] = _context_parameters(order)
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
    blocks = max(-(-size // BLOCK_BYTES), data_block - first_block)
    if blocks > MAX_BLOCKS:
        raise DataError(
            f"{len(items)} events are more than a C3D file's parameters have room for; crop the "
            "trial, or write --to FILE.csv"
        )
    shift = first_block + blocks - data_block
    struct.pack_into(f"{order}H", header, 16, data_block + shift)
    section = bytearray(trial.parameter_header[:2] + bytes([blocks, processor]))
    for entry in entries:
        if entry.name.upper() == b"DATA_START" and entry.body[:2] == b"\x02\0":
            (old_block,) = struct.unpack_from(f"{order}H", entry.body, 2)
            moved = struct.pack(f"{order}H", old_block + shift)
            entry = replace(entry, body=entry.body[:2] + moved + entry.body[4:])
        length = -len(entry.name) if entry.locked else len(entry.name)
        section += struct.pack("bb", length, entry.group) + entry.name
        section += struct.pack(f"{order}H", 2 + len(entry.body)) + entry.body
    return bytes(header + section.ljust(blocks * BLOCK_BYTES, b"\0"))


def _event_parameters(items: Sequence[_C3dEvent], order: str, processor: int) -> dict[bytes, bytes]:
    """The parameters of the EVENT group, by name.

    Events beyond MAX_ENTRIES continue in NAME2, NAME3 and so on, as the BTK library writes them.
    """
    table = {b"USED": _shorts(order, [len(items)], ())}
    for number, start in enumerate(range(0, len(items) or 1, MAX_ENTRIES), 1):
        part = _event_part(items[start : start + MAX_ENTRIES], order, processor)
        table |= {name + b"%d" % number * (number > 1): body for name, body in part.items()}
    return table


def _event_part(items: Sequence[_C3dEvent], order: str, processor: int) -> dict[bytes, bytes]:
    """The parameters that hold one part of the events, of at most MAX_ENTRIES."""
    times = np.array([divmod(item.time_s, 60) for item in items]).reshape(-1)
    if processor == DEC:  # DEC floats have swapped words, and an exponent bias larger by two.
        floats = (times * 4).astype("<f4").view("<u2").reshape(-1, 2)[:, ::-1].tobytes()
    else:
        floats = times.astype(f"{order}f4").tobytes()
    return {
        **{
            name.encode(): _strings([item.texts[at] for item in items])
            for at, name in enumerate(_TEXT_COLUMNS)
        },
        b"TIMES": _parameter(4, (2, len(items)), floats),
        b"ICON_IDS": _shorts(order, [item.icon for item in items], (len(items),)),
        b"GENERIC_FLAGS": _parameter(1, (len(items),), bytes(item.flag & 255 for item in items)),
    }


def _context_parameters(order: str) -> dict[bytes, bytes]:
    """The parameters of the EVENT_CONTEXT group, which defines General, Left and Right."""
    return {
        b"USED": _shorts(order, [3], ()),
        b"LABELS": _strings(["General", "Left", "Right"]),
        b"DESCRIPTIONS": _strings(["", "Left side", "Right side"]),
        b"ICON_IDS": _shorts(order, [0, 1, 2], (3,)),
        b"COLOURS": _shorts(order, [255, 255, 0, 192, 0, 0, 0, 192, 0], (3, 3)),
    }


def _parameter(size: int, shape: Sequence[int], data: bytes) -> bytes:
    """Encode a parameter's body. `size` is the bytes of one element, or -1 for text."""
    return struct.pack("bB", size, len(shape)) + bytes(shape) + data + b"\0"


def _shorts(order: str, values: Sequence[int], shape: Sequence[int]) -> bytes:
    return _parameter(2, shape, struct.pack(f"{order}{len(values)}h", *values))


def _strings(values: Sequence[str]) -> bytes:
    encoded = [value.encode()[:120] for value in values]
    width = max([1, *map(len, encoded)])
    return _parameter(-1, (width, len(values)), b"".join(value.ljust(width) for value in encoded))
