"""What was assumed about a source, what is wrong with it, and what mends it."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamgait.channels import Side

MAX_REMARKS = 64
"""For one source. Nobody reads more, and a source that babbles must not fill the memory."""


@dataclass(frozen=True, slots=True)
class Remark:
    """One sentence about a source. A `problem` means that events may be wrong or missing.

    `topic` is one of: text, columns, time, rate, scale, polarity, place, steps, fault.
    """

    topic: str
    text: str
    side: Side = None
    problem: bool = False

    @property
    def level(self) -> int:
        return logging.WARNING if self.problem else logging.INFO

    def __str__(self) -> str:
        return f"{self.side} foot: {self.text}" if self.side else self.text


class Remarks:
    """One source's remarks in the order in which they were made, each once."""

    def __init__(self) -> None:
        self._made: dict[object, Remark] = {}
        self._listeners: list[Callable[[Remark], object]] = []

    def note(self, topic: str, text: str, side: Side = None, key: str = "") -> None:
        self.add(Remark(topic, text, side), key)

    def warn(self, topic: str, text: str, side: Side = None, key: str = "") -> None:
        self.add(Remark(topic, text, side, problem=True), key)

    def add(self, remark: Remark, key: str = "") -> None:
        """Of a foot's remarks with one `key`, whose figures may differ, only the first counts."""
        identity = (key, remark.side) if key else remark
        if identity not in self._made and len(self._made) < MAX_REMARKS:
            self._made[identity] = remark
            for listener in self._listeners:
                listener(remark)

    def has(self, key: str, side: Side = None) -> bool:
        """Whether a remark with this key was made on this foot."""
        return (key, side) in self._made

    def follow(self, listener: Callable[[Remark], object]) -> None:
        """Tell a listener of each remark so far, and of each to come."""
        for remark in self:
            listener(remark)
        self._listeners.append(listener)

    def __iter__(self) -> Iterator[Remark]:
        return iter(list(self._made.values()))
