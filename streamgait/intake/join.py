"""Lets a walker's sensors begin together, although one's first samples wait for their judge.

The engine counts time from the first sample that it gets, and waits only for a foot that it knows.
Once each sensor has begun, the engine puts their events in order itself.

Makes one sample of the lines, objects or topics that it is spread over.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamgait.intake.units.base import WINDOW_S
from streamgait.samples import Block, Floats

MAX_WAITING_ROWS = 512
"""Of a part with times, while another is late: some seconds."""
NEAR = 0.5
"""Parts belong together within this share of the slowest one's period."""


class Joiner:
    """A row has its ticks first and then the channels. Each part fills some `places` of it.

    Parts that all have times are paired by those, and others in the order of their arrival. What
    a sample lacks is NaN. `in_order` parts come down one wire, so a lost one shows at once.
    """

    def __init__(self, places: Sequence[Sequence[int]], in_order: bool) -> None:
        self._places = places
        self._width = 1 + max(map(max, places))
        self._timed = all(0 in own for own in places)
        self._in_order = in_order
        self._queues: list[deque[list[float]]] = [deque() for _ in places]
        self._batches = [MAX_WAITING_ROWS] * len(places)
        self._tolerance = 0.0

    def learn(self, packets: Sequence[tuple[int, Floats]]) -> None:
        """Take note of how the parts come, from the first packets of each."""
        for part in range(len(self._places)):
            own = [values for number, values in packets if number == part]
            self._batches[part] = min(map(len, own))
            if self._timed:
                steps = np.diff(np.concatenate(own)[:, 0])
                steps = steps[np.isfinite(steps)]
                period = float(np.median(steps)) if len(steps) else 0.0
                self._tolerance = max(self._tolerance, NEAR * period)

    def add(self, part: int, values: Floats, strictly: bool = True) -> Floats:
        """The rows that are now whole, or never will be. Only `strictly` is any given up."""
        queues, rows = self._queues, []
        in_turn = strictly and not self._timed and self._in_order and self._batches[part] == 1
        room = self._batches[part] if strictly and not self._timed else MAX_WAITING_ROWS
        for row in values.tolist():
            if in_turn and any(queues[part + 1 :]):
                rows.append(self._pop())
            queues[part].append(row)
            while all(queues) or len(queues[part]) > max(room, len(values) * (room > 1)):
                rows.append(self._pop())
        return np.array(rows).reshape(-1, self._width)

    def _pop(self) -> list[float]:
        heads = [pair for pair in zip(self._places, self._queues, strict=True) if pair[1]]
        if self._timed:
            latest = min(queue[0][0] for _, queue in heads) + self._tolerance
            heads = [(places, queue) for places, queue in heads if not queue[0][0] > latest]
        row = [math.nan] * self._width
        for places, queue in reversed(heads):  # The first part's time counts.
            for place, value in zip(places, queue.popleft(), strict=True):
                row[place] = value
        return row


MAX_BLOCKS = 2**13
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
        return [] if held and span_s < WINDOW_S and len(waiting) < MAX_BLOCKS else self.flush([])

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
