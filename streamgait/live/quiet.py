"""Spares a settled device the work in Python for each packet that decides nothing.

Most packets hold no event, and nearly all of their cost would be the interpreter's. So kernels
alone take such a packet: one checks its clock and picks its columns, and the engine's own resample
and scan it. Its rows wait in a buffer. As soon as there is an event, or anything irregular, all the
waiting rows go through the intake and the engine as one block, in the usual way.
"""

import numpy as np

from streamgait.engine.sensor import SensorBank
from streamgait.intake.stream import RegularInput
from streamgait.kernels.ring import append_regular
from streamgait.samples import Floats

BUFFER_ROWS = 256
"""The most rows that wait. They hold the time between two contacts at 300 Hz."""
MAX_WAIT_S = 1.0
"""The most signal that waits, so that remarks on a sensor at rest come in time."""


class QuietRows:
    """One device's rows that the engine's kernels have scanned, and that Python has yet to see.

    `regular` says how the packets must look, and `bank` scans them from the time `origin_s` on.
    """

    __slots__ = (
        "_bank",
        "_origin_s",
        "_times_s",
        "_values",
        "count",
        "is_due",
        "last_s",
        "last_tick",
        "packets",
        "regular",
        "room",
    )

    def __init__(self, regular: RegularInput, bank: SensorBank, origin_s: float) -> None:
        self.regular, self._bank, self._origin_s = regular, bank, origin_s
        self.last_s, self.last_tick, self.room = regular.last_s, 0.0, regular.max_rows
        self.count = self.packets = 0
        self.is_due = False
        """Whether the rows hold something that Python must see now."""
        self._times_s = np.empty(BUFFER_ROWS)
        self._values = np.empty((BUFFER_ROWS, len(regular.columns) - 1))

    def add(self, values: Floats) -> bool:
        """Time and scan a packet's rows. If any is irregular, take none and return False."""
        start, stop, regular = self.count, self.count + len(values), self.regular
        if stop > BUFFER_ROWS or stop > self.room:
            return False
        times_s, columns = self._times_s, np.ascontiguousarray(values.T)
        is_regular, last_s, last_tick = append_regular(
            columns, regular.columns, *regular.clock, self.last_s, times_s, self._values, start
        )
        if not is_regular or last_s >= regular.until_s:
            return False
        self.count, self.last_s, self.last_tick = stop, last_s, last_tick
        self.packets += 1
        self.is_due = (
            self._bank.scan_ahead(times_s, self._values, self._origin_s, start, stop)
            or 2 * stop - start > BUFFER_ROWS  # The next packet would find no room.
            or last_s - times_s.item(0) > MAX_WAIT_S
        )
        return True

    def pop(self) -> tuple[Floats, Floats, float, int]:
        """The waiting times and rows, the last row's tick, and how many packets brought them."""
        count, packets = self.count, self.packets
        self.count, self.packets, self.room = 0, 0, self.room - count
        return self._times_s[:count].copy(), self._values[:count].copy(), self.last_tick, packets
