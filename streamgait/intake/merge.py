"""Lets a walker's sensors begin together, although one's first samples wait for their judge.

The engine counts time from the first sample that it gets, and waits only for a foot that it knows.
Once each sensor has begun, the engine puts their events in order itself.
"""

import numpy as np

from streamgait.intake.judge import WINDOW_S
from streamgait.samples import Block, Floats

MOST_BLOCKS = 2**13
"""A window of single samples at 1 kHz."""


class Merger:
    def __init__(self) -> None:
        self._waiting: list[Block] = []

    def take(self, blocks: list[Block], held: bool) -> list[Block]:
        """The blocks that may go on, while some sensor's first samples are `held` or none are."""
        waiting = self._waiting
        if not (waiting or held):
            return blocks
        waiting += blocks
        span_s = _times(waiting[-1])[-1] - _times(waiting[0])[0] if waiting else 0.0
        return [] if held and span_s < WINDOW_S and len(waiting) < MOST_BLOCKS else self.flush([])

    def flush(self, last: list[Block]) -> list[Block]:
        """All that waits, cut up and ordered as its samples would have come."""
        blocks, self._waiting = self._waiting + last, []
        if len({block.channels for block in blocks}) < 2:
            return blocks
        times_s = np.concatenate([_times(block) for block in blocks])
        owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        rows = np.concatenate([np.arange(len(block)) for block in blocks])
        order = np.argsort(times_s, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        return [blocks[owners[run[0]]][rows[run[0]] : rows[run[-1]] + 1] for run in runs]


def _times(block: Block) -> Floats:
    assert block.times_s is not None
    return block.times_s
