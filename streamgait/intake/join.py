"""Joins what arrives apart: the parts of one sample, and the first blocks of a walker's sensors."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamgait.intake.units.base import WINDOW_S
from streamgait.samples import Block, Floats

MAX_WAITING_ROWS = 512
"""The most rows of one part that wait for another part that is late: some seconds' worth."""
MAX_TIME_DIFFERENCE = 0.5
"""Parts make one sample if their times differ by at most this share of the slowest one's period."""


class Joiner:
    """Assembles whole samples from parts that come in separate lines, objects or topics.

    A sample's row has its ticks first and then the channels. `places` lists the positions in that
    row which each part fills. If all parts have times, they are paired by time, and otherwise in
    their order of arrival. What a sample lacks is NaN. `in_order` means that the parts come over
    one link, so that a lost one shows at once.
    """

    def __init__(self, places: Sequence[Sequence[int]], in_order: bool) -> None:
        self._places = places
        self._width = 1 + max(map(max, places))
        self._timed = all(0 in own for own in places)
        self._in_order = in_order
        self._queues: list[deque[list[float]]] = [deque() for _ in places]
        self._packet_rows = [MAX_WAITING_ROWS] * len(places)
        self._tolerance = 0.0

    def learn(self, packets: Sequence[tuple[int, Floats]]) -> None:
        """Learn each part's rows per packet and sample period from its first packets."""
        for part in range(len(self._places)):
            own = [values for number, values in packets if number == part]
            self._packet_rows[part] = min(map(len, own))
            if self._timed:
                steps = np.diff(np.concatenate(own)[:, 0])
                steps = steps[np.isfinite(steps)]
                period = float(np.median(steps)) if len(steps) else 0.0
                self._tolerance = max(self._tolerance, MAX_TIME_DIFFERENCE * period)

    def add(self, part: int, values: Floats, strictly: bool = True) -> Floats:
        """Add a part's rows, and return the samples that are complete or never will be.

        Without `strictly`, a part that comes out of turn is not taken as a sign that another was
        lost. That is for the first packets, which waited for their layout.
        """
        queues, rows = self._queues, []
        in_turn = strictly and not self._timed and self._in_order and self._packet_rows[part] == 1
        room = self._packet_rows[part] if strictly and not self._timed else MAX_WAITING_ROWS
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
"""The most blocks that a `StartMerger` holds: WINDOW_S of single samples at 1 kHz."""


class StartMerger:
    """Holds a walker's first blocks back until all its sensors can start, then sorts them by time.

    One sensor's first samples may still wait for their units while another's are ready. But the
    engine counts time from the first sample that it gets, and waits only for a foot that it knows.
    Once each sensor has begun, the engine puts their events in order itself.
    """

    def __init__(self) -> None:
        self._waiting: list[Block] = []

    def add(self, blocks: list[Block], held: bool) -> list[Block]:
        """Return the blocks that may go on. `held` says that a sensor's first samples wait."""
        waiting = self._waiting
        if not (waiting or held):
            return blocks
        waiting += blocks
        span_s = _times(waiting[-1])[-1] - _times(waiting[0])[0] if waiting else 0.0
        return [] if held and span_s < WINDOW_S and len(waiting) < MAX_BLOCKS else self.flush([])

    def flush(self, last: list[Block]) -> list[Block]:
        """All waiting blocks and the `last` ones, cut up and ordered by their samples' times."""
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
