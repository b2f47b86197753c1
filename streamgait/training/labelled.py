"""Reads recordings together with their labels, wherever those are kept."""

import json
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import cast

import numpy as np

from streamgait.channels import Side, parse_channel
from streamgait.errors import DataError, UsageError
from streamgait.events import FIELD_NAMES
from streamgait.naming import Hints
from streamgait.naming.header import split
from streamgait.recordings import Recording, Source, naming_file, open_recording
from streamgait.recordings.labels import KINDS, Labels, Span
from streamgait.recordings.text.source import TextSource
from streamgait.training.walks import Walk

PERSON = r"^[^_\-]+"
OTHER_MOMENTS = ("heel_off", "mid_swing", "foot_flat")
"""Labels that some sets have, and that no detector is trained on."""
HEADER_LINES = 10_000
"""How far a label file is searched for its header: past any preamble, and yet in a moment."""


def load_walk(
    source: Source,
    hints: Hints | None = None,
    person: str = PERSON,
    labelled: bool = True,
    labels_from: str = "auto",
) -> Walk:
    """`person` is a regular expression that picks out of a file's stem who walks.

    Force plates give the labels where it has no others, or if `labels_from` is `plates`.
    """
    recording = open_recording(source, hints)
    recording.log_remarks(logging.WARNING)
    try:
        match = re.search(person, recording.name)
    except re.error as error:
        raise UsageError(f"--person {person}: not a regular expression ({error})") from None
    labels = Labels() if labels_from == "plates" else _labels(recording)
    labels = recording.plate_labels() if labelled and not labels else labels
    sides = {parse_channel(name).side for name in recording.channels}
    if sides == {None} and not any(side is None for _, side in labels.times_s):
        sides = (
            {"left", "right"} if any("acc_" in name for name in recording.channels) else sides
        )  # It may be on the trunk.
    own = {key: times_s for key, times_s in labels.times_s.items() if key[1] in sides}
    if labelled and not own and labels_from == "plates":
        raise DataError(f"{source}: no foot stands cleanly on a force plate; leave the trial out")
    if labelled and not own:
        raise DataError(
            f"{source}: no labels for its feet; put them in {recording.name}.labels.csv beside "
            "it, with the columns type, side and time_s"
        )
    who = match[match.lastindex or 0] if match else recording.name
    labels = replace(labels, times_s=own, spans=_spans(recording, sides))
    return Walk(recording.name, who, list(recording.blocks()), labels)


def activities(folder: Path, name: str) -> list[tuple[str, float, float]]:
    """The rows of the NAME.spans.csv beside a recording: activity, start and end in seconds."""
    beside = folder / f"{name}.spans.csv"
    if not beside.is_file():
        return []
    with naming_file(beside):
        rows = _rows(beside, ("activity", "start_s", "end_s"))
        return [
            (name.lower(), _time_s(start, line), _time_s(end, line))
            for line, (name, start, end) in rows
        ]


def _spans(recording: Recording, sides: Iterable[Side]) -> dict[Side, list[Span]] | None:
    rows = activities(recording.path.parent, recording.name)
    spans = {
        side: [
            (start, end) for name, start, end in rows if name in ("labelled", f"labelled_{side}")
        ]
        for side in sides
    }
    return {side: own for side, own in spans.items() if own} or None


def _labels(recording: Recording) -> Labels:
    folder, name = recording.path.parent, recording.name
    for path, read in (
        (folder / f"{name}.labels.csv", _table),
        (folder / f"{name}.ts", _stride_series),
        (folder / f"{re.sub('_[lr]f$', '', name)}.json", _voisard),
    ):
        if path.is_file():
            with naming_file(path):
                return read(path, recording)
    return recording.labels


def _table(path: Path, _: Recording) -> Labels:
    """The form that `detect --to FILE.csv` writes, so that its output can be corrected by eye."""
    labels = Labels()
    for line, (kind, side, time) in _rows(path, ("type", "side", "time_s")):
        kind, side = kind.lower().replace(" ", "_"), side.lower()
        if kind not in (*FIELD_NAMES, *OTHER_MOMENTS) and (kind or side or time):
            raise DataError(f"line {line}: the type is {kind!r}, not heel_strike or toe_off")
        if kind not in KINDS:
            continue
        time_s = _time_s(time, line)
        if side not in ("left", "right", ""):
            raise DataError(f"line {line}: the side is {side!r}, not left, right or empty")
        labels.add(kind, cast(Side, side or None), time_s)
    return labels


def _time_s(text: str, line: int) -> float:
    if not re.fullmatch(r"\d*[.,]?\d+(e[-+]?\d+)?", text, re.IGNORECASE):
        raise DataError(f"line {line}: {text!r} is not a time in seconds")
    return float(text.replace(",", "."))


def _rows(path: Path, wanted: tuple[str, str, str]) -> Iterator[tuple[int, list[str]]]:
    chunks = TextSource(path).chunks(0)
    lines = enumerate(
        (line for _, text in chunks for line in text.removesuffix("\n").split("\n")), 1
    )
    for _, header in islice(lines, HEADER_LINES):
        separator = max(",;\t", key=header.count)
        names = [name.lower().replace(" ", "_") for name in split(header, separator)]
        if set(wanted) <= set(names):
            columns = [names.index(name) for name in wanted]
            for number, line in lines:
                cells = split(line, separator) + [""] * len(names)
                if any(cells[len(names) :]):
                    raise DataError(f"line {number} has more cells than the header")
                if any(cells) and not line.startswith("#"):
                    yield number, [cells[column] for column in columns]
            return
    raise DataError(f"no header with the columns {wanted[0]}, {wanted[1]} and {wanted[2]}")


def _stride_series(path: Path, _: Recording) -> Labels:
    """PhysioNet's .ts: the time of each left strike, and in the fourth column the swing before."""
    labels = Labels()
    try:
        for strike_s, swing_s in np.loadtxt(path, usecols=(0, 3), ndmin=2).tolist():
            labels.add("heel_strike", "left", strike_s)
            labels.add("toe_off", "left", strike_s - swing_s)
    except ValueError as error:
        raise DataError(f"not a PhysioNet stride series ({error})") from error
    return labels


def _voisard(path: Path, recording: Recording) -> Labels:
    """Pairs of toe off and strike, counted in packets. The turn is only partly labelled."""
    try:
        facts = json.loads(path.read_bytes())
        first = np.loadtxt(recording.path, skiprows=2, max_rows=1)[0]
        start_s, stop_s = (np.array(facts["UTurnBoundaries"]) - first) / recording.rate_hz
        labels = Labels(left_out=[(start_s, stop_s)])
        for side in ("left", "right"):
            for pair in facts[f"{side.title()}FootEvents"]:
                for kind, packet in zip(("toe_off", "heel_strike"), pair, strict=True):
                    labels.add(kind, side, (packet - first) / recording.rate_hz)
    except (ValueError, KeyError, TypeError):
        return recording.labels  # some other JSON file of the same name
    return labels
