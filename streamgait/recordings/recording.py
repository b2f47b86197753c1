"""The endings by which recordings are known in a folder or an archive.

A recording, whatever its format: what it holds, and its samples block by block.

Known heel strikes and toe offs of a recording.
"""

import logging
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamgait.channels import Side
from streamgait.errors import DataError, ModelError
from streamgait.remarks import Remark, Remarks
from streamgait.samples import Block, Floats

Span = tuple[float, float]
KINDS = ("heel_strike", "toe_off")
NEAR_S = 0.25
_EVENT = re.compile(
    r"(left|right|l|r)?(?:(footstrike|heelstrike|initialcontact|hs|fs|ic|on)|"
    r"(footoff|toeoff|to|fo|off))(?:gs)?(left|right)?"
)


@dataclass
class Labels:
    """Event times by type and side, in seconds from the first sample.

    From a side's first label to its last, a step without a label counts as no step, except in
    `left_out`. With `partial`, as for force plates, only the time around each label is known.
    With `spans`, those times of each side are known instead, also if there is no step in them.
    `scatter_s` is how far a label may lie from its event.
    """

    times_s: dict[tuple[str, Side], list[float]] = field(default_factory=dict)
    left_out: list[Span] = field(default_factory=list)
    partial: bool = False
    spans: dict[Side, list[Span]] | None = None
    scatter_s: float = 0.01

    def __bool__(self) -> bool:
        return any(self.times_s.values())

    def add(self, kind: str, side: Side, time_s: float) -> None:
        self.times_s.setdefault((kind, side), []).append(time_s)

    def sides(self) -> list[Side]:
        labelled = {side for (_, side), times in self.times_s.items() if times}
        return sorted(labelled | set(self.spans or ()), key=str)

    def of(self, kind: str, side: Side) -> Floats:
        return np.unique(self.times_s.get((kind, side), []))

    def covers(
        self, kind: str, side: Side, times_s: Floats, margin_s: float = NEAR_S
    ) -> np.typing.NDArray[np.bool_]:
        """At which of these times it is known whether such an event happened."""
        labels_s = self.of(kind, side)
        inside = np.zeros(len(times_s), bool)
        if self.spans is not None and (len(labels_s) or not self):
            for start_s, stop_s in self.spans.get(side, ()):
                inside |= (times_s >= start_s) & (times_s <= stop_s)
        elif len(labels_s):
            inside = (times_s >= labels_s[0] - margin_s) & (times_s <= labels_s[-1] + margin_s)
        else:
            return inside
        if self.partial:
            inside &= np.abs(times_s[:, None] - labels_s).min(axis=1) <= NEAR_S
        for start_s, stop_s in self.left_out:
            inside &= (times_s < start_s) | (times_s > stop_s)
        return np.asarray(inside)


def labels_by_name(named: Iterable[tuple[str, float]], start_s: float) -> Labels:
    """From a lab's stored events, with names such as `Left Foot Strike` or `RTO`."""
    events = [
        (match, time_s)
        for name, time_s in named
        if (match := _EVENT.fullmatch(re.sub("[^a-z]|general", "", name.lower())))
    ]
    # Some labs store each contact twice. Those from the force plates, ON and OFF, are the better.
    from_plates = [event for event in events if (event[0][2] or event[0][3]) in ("on", "off")]
    labels = Labels()
    for match, time_s in from_plates or events:
        if side := match[1] or match[4]:
            kind = "heel_strike" if match[2] else "toe_off"
            labels.add(kind, "left" if side[0] == "l" else "right", round(time_s - start_s, 5))
    labels.partial = all(len(times_s) < 3 for times_s in labels.times_s.values())
    return labels


log = logging.getLogger(__name__)

Source = str | os.PathLike[str]


@dataclass
class Recording:
    """`channels` maps the project's names to the file's. `remarks` say what was inferred and what
    is wrong; reading on may add to them."""

    path: Path
    name: str
    format: str
    rate_hz: float
    channels: dict[str, str]
    blocks: Callable[[], Iterator[Block]]
    remarks: Remarks = field(default_factory=Remarks)
    labels: Labels = field(default_factory=Labels)
    start_s: float = math.nan
    """The first sample's time on the file's own clock, if it has one."""
    missing: str = ""
    """What it lacks for any usual detector, and what mends that."""
    plate_labels: Callable[[], Labels] = Labels
    """Reads the contacts of its force plates, each given to its foot by the markers."""
    counted_from_s: float = math.nan
    """The first sample's time, in a format that counts its samples in place of a clock."""

    @property
    def zero_s(self) -> float:
        """What its own time is at the blocks' time 0, or NaN if it has none."""
        return self.counted_from_s if math.isnan(self.start_s) else self.start_s

    def log_remarks(self, level: int = logging.INFO) -> None:
        """Log each remark of at least this level, those to come too."""

        def tell(remark: Remark) -> None:
            if remark.level >= level:
                log.log(remark.level, "%s: %s", self.name, remark)

        self.remarks.follow(tell)

    @property
    def notes(self) -> list[str]:
        """The remarks as sentences."""
        return list(map(str, self.remarks))


@contextmanager
def naming_file(source: Source, missing: str = "") -> Iterator[None]:
    """Make every complaint about the data start with the file's name.

    One of a model ends with what the file is `missing`.
    """
    try:
        yield
    except (DataError, ModelError) as error:
        if str(error).startswith(f"{source}: "):
            raise
        cause = f"; {missing}" if missing and isinstance(error, ModelError) else ""
        raise type(error)(f"{source}: {error}{cause}") from error
    except OSError as error:
        raise DataError(f"{source}: {error.strerror or error}") from error


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


USUAL = (".hea", ".c3d", ".csv", ".tsv", ".txt", ".trc", ".sgr")
OCCASIONAL = (
    ".mot",
    ".sto",
    ".forces",
    ".asc",
    ".asf",
    ".xlsx",
    ".xls",
    ".parquet",
    ".xdf",
    ".zip",
)
"""Files that end so lie beside recordings as often as they are one: joint angles, or notes."""
_BINARY = (".hea", ".c3d", ".sgr", ".xlsx", ".xls", ".parquet", ".xdf", ".zip")


def ends_in(path: Path, suffixes: tuple[str, ...]) -> bool:
    """Hidden files, a workbook's lock and labels never do."""
    name = path.name.lower().removesuffix(".gz")
    beside = name.startswith((".", "~$")) or name.endswith((".labels.csv", ".spans.csv"))
    return name.endswith(suffixes) and not beside


def is_text(path: Path) -> bool:
    return ends_in(path, USUAL + OCCASIONAL) and not ends_in(path, _BINARY)
