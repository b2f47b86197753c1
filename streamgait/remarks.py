"""Remarks tell the user what was assumed about a source, what is wrong with it, and what to do."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamgait.channels import Side

MAX_REMARKS = 64
"""The most remarks that one source gets. Nobody reads more, and a faulty source must not fill the
memory."""


@dataclass(frozen=True, slots=True)
class Remark:
    """A message to the user about a file or a device: what was assumed, or what is wrong.

    `str(remark)` is the text, preceded by the foot if it concerns only one.

    Attributes:
        topic: What it is about: "text", "columns", "time", "rate", "scale", "polarity", "place",
            "steps", "fault" or "forecasts".
        text: The message. For a problem, it names the cause and any option that corrects it.
        side: The foot that it concerns, or None.
        problem: True for a warning, which means that events may be wrong or missing. False for a
            note.
    """

    topic: str
    text: str
    side: Side = None
    problem: bool = False

    @property
    def level(self) -> int:
        """The remark's logging level: WARNING for a problem, and otherwise INFO."""
        return logging.WARNING if self.problem else logging.INFO

    def __str__(self) -> str:
        return f"{self.side} foot: {self.text}" if self.side else self.text


class Remarks:
    """Collects the remarks on one source, in order and without repeats, and tells its listeners."""

    def __init__(self) -> None:
        self._remarks: dict[object, Remark] = {}
        self._listeners: list[Callable[[Remark], object]] = []

    def note(self, topic: str, text: str, side: Side = None, key: str = "") -> None:
        self.add(Remark(topic, text, side), key)

    def warn(self, topic: str, text: str, side: Side = None, key: str = "") -> None:
        self.add(Remark(topic, text, side, problem=True), key)

    def add(self, remark: Remark, key: str = "") -> None:
        """Add a remark, unless it is a repeat or MAX_REMARKS is reached.

        Remarks on one foot that share a `key` count as repeats, even if their texts differ, as they
        do when they quote a measured value.
        """
        identity = (key, remark.side) if key else remark
        if identity not in self._remarks and len(self._remarks) < MAX_REMARKS:
            self._remarks[identity] = remark
            for listener in self._listeners:
                listener(remark)

    def has(self, key: str, side: Side = None) -> bool:
        """Whether a remark with this key was made on this foot."""
        return (key, side) in self._remarks

    def follow(self, listener: Callable[[Remark], object]) -> None:
        """Call `listener` with each remark so far, and with each later one as it is added."""
        for remark in self:
            listener(remark)
        self._listeners.append(listener)

    def __iter__(self) -> Iterator[Remark]:
        return iter(list(self._remarks.values()))
