"""A recording, whatever its format: what it holds, and its samples block by block."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from streamgait.recordings.labels import Labels
from streamgait.remarks import Remark, Remarks
from streamgait.samples import Block

log = logging.getLogger(__name__)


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


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
