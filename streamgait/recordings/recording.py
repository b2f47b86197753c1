"""A recording, whatever its format: what it holds, and its samples block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from streamgait.recordings.labels import Labels
from streamgait.samples import Block


@dataclass
class Recording:
    """`channels` maps the project's names to the file's. `notes` say what was inferred."""

    path: Path
    name: str
    format: str
    rate_hz: float
    channels: dict[str, str]
    blocks: Callable[[], Iterator[Block]]
    notes: list[str] = field(default_factory=list)
    labels: Labels = field(default_factory=Labels)


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
