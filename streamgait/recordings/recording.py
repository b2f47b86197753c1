"""A recording, whatever its format: what it holds, and its samples block by block."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from streamgait.errors import DataError, ModelError
from streamgait.recordings.labels import Labels
from streamgait.remarks import Remark, Remarks
from streamgait.samples import Block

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
