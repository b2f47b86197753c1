"""Merges a walk that has one file for each foot, given as in `left=a.csv right=b.csv`."""

import heapq
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeGuard, cast

import numpy as np

from streamgait.channels import Side, parse_channel
from streamgait.errors import UsageError
from streamgait.intake.stream import SAME_CLOCK_S
from streamgait.recordings.recording import Labels, Recording, Source
from streamgait.remarks import Remark
from streamgait.samples import Block, Floats

PIECE_S = 2.0
"""The two feet's samples are interleaved in pieces this long, which is well within the time for
which the engine waits for the other foot."""
MIN_DATE_S = 1e8
"""A clock that reads more than this tells the date, so it can be compared between devices."""
MAX_APART_S = 600.0
"""Dated files that start further apart than this are unlikely to be of one walk."""

_LABEL = re.compile(r"([^=/\\:]+)=(.+)", re.DOTALL)


class SourceLabel(NamedTuple):
    """The walker and foot that a prefix such as `anna=`, `left=` or `anna.left=` gives a source."""

    name: str
    side: Side


@dataclass(frozen=True)
class WalkerFiles:
    """The files of one walker, grouped by the foot that the user assigned each to.

    It can be used as a path, and then stands for the first file.
    """

    name: str
    files: dict[Side, list[str]] = field(default_factory=dict)

    def __fspath__(self) -> str:
        return next(iter(self.files.values()))[0]

    def __str__(self) -> str:
        return " ".join(f"{side or self.name}={f}" for side, own in self.files.items() for f in own)


def split_label(text: str) -> tuple[SourceLabel | None, str]:
    """Split `anna.left=walk.csv` into its label and its source.

    The label is None if there is no such prefix, or if the whole text is an existing path.
    """
    if not (match := _LABEL.fullmatch(text)) or os.path.exists(text):  # noqa: PTH110, any length
        return None, text
    name, side = re.findall(r"^(.*?)(?:(?:^|\.)(left|right))?$", match[1], re.DOTALL)[0]
    return SourceLabel(name or "walker", cast(Side, side or None)), match[2]


def names_files(source: object) -> TypeGuard[Mapping[str, Source]]:
    """Whether `source` is a mapping that gives a path for each foot, and not arrays by name."""
    paths = list(source.values()) if isinstance(source, Mapping) else []
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def feet_of(files: Mapping[str, Source]) -> WalkerFiles:
    if not files or not files.keys() <= {"left", "right"}:
        raise UsageError("name the files by their feet, as in {'left': path, 'right': path}")
    return WalkerFiles(
        "walker", {cast(Side, side): [os.fspath(path)] for side, path in files.items()}
    )


def merge_feet(name: str, feet: Mapping[Side, Recording]) -> Recording:
    """Merge the feet's recordings into one, whose time 0 is the start of the earlier."""
    first = next(iter(feet.values()))
    if list(feet) == [None]:
        return replace(first, name=name)
    walk = Recording(Path(first.path), name, first.format, first.rate_hz, {}, lambda: iter(()))
    offsets_s = _offsets_s(walk, feet)
    for side, own in feet.items():
        renamed = _names_for_foot(own.channels, side)
        walk.channels |= {new: own.channels[old] for old, new in renamed.items()}
        walk.missing = walk.missing or own.missing
        _forward_remarks(own, side, walk)
        _add_labels(own.labels, side, offsets_s[side], walk.labels)

    def blocks() -> Iterator[Block]:
        pieces = (_pieces(own, side, offsets_s[side]) for side, own in feet.items())
        return heapq.merge(*pieces, key=lambda block: cast(Floats, block.times_s).item(0))

    return replace(walk, blocks=blocks)


def _offsets_s(walk: Recording, feet: Mapping[Side, Recording]) -> dict[Side, float]:
    """How long after the earlier foot each foot's recording starts. Also sets `walk.start_s`.

    If the files' clocks cannot be compared, the offsets are 0 and the walk gets a warning.
    """
    starts_s = np.array([own.start_s for own in feet.values()])
    apart_s, date_columns = float(np.ptp(starts_s)), bool(starts_s.min() > MIN_DATE_S)
    if apart_s <= (MAX_APART_S if date_columns else SAME_CLOCK_S):
        walk.start_s = float(starts_s.min())
        return dict(zip(feet, (starts_s - starts_s.min()).round(6).tolist(), strict=True))
    if len(feet) > 1:
        why = (
            "share no clock"
            if math.isnan(apart_s)
            else f"start {apart_s:.1f} s apart by their clocks"
        )
        walk.remarks.warn(
            "time",
            f"the files {why}, and are taken to start together. If they did not, each foot's own "
            "events hold, but step time and double support are wrong; cut them to one start",
        )
    return dict.fromkeys(feet, 0.0)


def _names_for_foot(names: Iterable[str], side: Side) -> dict[str, str]:
    """Map a file's channel names to their names for this foot.

    Of a file that holds both feet, only this foot's channels are kept. Of any other file, all are.
    """
    channels = {name: parse_channel(name) for name in names}
    both = len({channel.side for channel in channels.values()}) > 1
    own = {name: c for name, c in channels.items() if c.side == side or not both}
    return {name: str(replace(channel, side=side)) for name, channel in own.items()}


def _pieces(recording: Recording, side: Side, offset_s: float) -> Iterator[Block]:
    """One foot's samples on the merged timeline, in blocks of at most PIECE_S."""
    both = len({parse_channel(name).side for name in recording.channels}) > 1
    for block in recording.blocks():
        assert block.times_s is not None
        own = [name for name in block.channels if not both or parse_channel(name).side == side]
        if not (own and len(block)):
            continue
        values = block.values[:, [block.channels.index(name) for name in own]]
        whole = Block(tuple(_names_for_foot(own, side).values()), values, block.times_s + offset_s)
        whole.clock_checked = True
        # The row at time 0 is a piece by itself, so the engine sees both feet before any event.
        cuts = np.flatnonzero(np.diff(np.ceil(block.times_s / PIECE_S))) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(block)], strict=True):
            yield whole[start:stop]


def _forward_remarks(own: Recording, side: Side, walk: Recording) -> None:
    """Copy one foot's remarks to the walk, except the one that guesses the side from the name."""

    def forward(remark: Remark) -> None:
        if "by the file's name" not in remark.text:
            walk.remarks.add(replace(remark, side=side))

    own.remarks.follow(forward)


def _add_labels(own: Labels, side: Side, offset_s: float, labels: Labels) -> None:
    """Add one foot's labels to the walk's `labels`, shifted to the merged timeline."""
    for (kind, labelled), times_s in own.times_s.items():
        for time_s in times_s if labelled in (side, None) else ():
            labels.add(kind, side, time_s + offset_s)
    labels.partial |= own.partial
