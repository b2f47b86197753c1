"""Samples pass their sensors' judges here, and wait while one of them is in doubt.

A stream's latest rows, which are joined only when a judge looks at them.
"""

import math
from itertools import groupby

import numpy as np

from streamgait.channels import IMU, MARKERS, SIDES, Channel
from streamgait.errors import DataError
from streamgait.intake.columns import Columns
from streamgait.intake.units.base import WINDOW_S, SignalCheck
from streamgait.intake.units.force import ForceCheck
from streamgait.intake.units.imu import ImuCheck
from streamgait.intake.units.markers import MarkerCheck
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats


class Window:
    __slots__ = ("_times_s", "_values")

    def __init__(self) -> None:
        self._times_s: list[Floats] = []
        self._values: list[Floats] = []

    def add(self, times_s: Floats, values: Floats) -> None:
        self._times_s.append(times_s.copy())  # Whoever gets these rows may change them.
        self._values.append(values.copy())

    def rows(self) -> tuple[Floats, Floats]:
        self._times_s = [np.concatenate(self._times_s)]
        self._values = [np.concatenate(self._values)]
        return self._times_s[0], self._values[0]

    def drop(self, count: int) -> None:
        """Forget the first of the `rows` just seen."""
        self._times_s[0], self._values[0] = self._times_s[0][count:], self._values[0][count:]


MAX_ROWS = 2**15
"""A window at 4 kHz. It bounds the memory, whatever a clock claims."""

FIRST_PASS_ROWS = 1024
MAX_HELD_S = 3 * WINDOW_S
"""In all of a stream's life. A foot that never makes sense must not keep the other waiting."""
LEAD_IN_S = 1.0
"""How far samples lag while every sensor rests and expects a walk. No event is delayed by it."""

FirstPass = dict[tuple[Channel, ...], SignalCheck]
"""The judges of a file's first reading, by their channels. A second one starts with their
verdicts, so that all its blocks name the same units."""


class UnitInference:
    """Judges are asked at set times of the stream, so it does not matter how that is cut."""

    def __init__(
        self, columns: Columns, hints: Hints, remarks: Remarks, first_pass: FirstPass | None = None
    ) -> None:
        self._channels, self._remarks = list(columns.channels.values()), remarks
        self._checks = _checks(self._channels, columns, hints, remarks, first_pass)
        self._window = Window()
        self._fresh_rows = self._held_rows = 0
        self._start_s: float | None = None
        self._passed: Floats | None = None  # the times of the last block
        self._due_s = self._reviewed_s = self._held_s = 0.0
        self.names: tuple[str, ...] = ()
        self._take_verdicts()

    @property
    def are_known(self) -> bool:
        return all(check.done or not check.settles_units for check in self._checks.values())

    def take(self, times_s: Floats, values: Floats) -> list[Block]:
        """The samples that may go on, in blocks whose names give their units.

        Both arrays must be contiguous and of float64, so that no kernel is compiled twice.
        """
        if not self._undecided:
            return [self._block(times_s, values)]
        if self._start_s is None:
            self._start_s = times_s.item(0)
        blocks, rows = [], self._fresh_rows + len(times_s)
        if times_s.item(-1) < self._start_s + self._due_s and rows < MAX_ROWS:
            return self._keep(times_s, values)
        while self._undecided and len(times_s):
            stop, due_s = MAX_ROWS - self._fresh_rows, self._start_s + self._due_s
            if due := times_s.item(-1) >= due_s:
                stop = min(stop, int(np.searchsorted(times_s, due_s)) + 1)
            blocks += self._keep(times_s[:stop], values[:stop])
            times_s, values = times_s[stop:], values[stop:]
            if due or self._fresh_rows == MAX_ROWS:
                blocks += self._review(last=False)
        if len(times_s):
            blocks.append(self._block(times_s, values))
        return _merged(blocks) if blocks[1:] else blocks

    def flush(self) -> list[Block]:
        """What still waits when the stream ends, on the evidence that there is."""
        return self._review(last=True) if self._undecided and self._start_s is not None else []

    def take_first_pass(self, times_s: Floats, values: Floats) -> None:
        """Take a file's samples only as far as its units need them."""
        for start in range(0, len(times_s), FIRST_PASS_ROWS):
            if not self.are_known:
                self.take(
                    times_s[start : start + FIRST_PASS_ROWS],
                    values[start : start + FIRST_PASS_ROWS],
                )

    def end_first_pass(self, spare: bool = False) -> set[int]:
        """Settle the units on what was seen. A file is refused where they stay in doubt.

        With `spare`, a sensor in doubt is left out if its feet have a force, and its places are
        returned.
        """
        self._checks = {at: check for at, check in self._checks.items() if check.settles_units}
        self.flush()
        doubted = {places: check for places, check in self._checks.items() if check.doubt}
        feet = {channel.side for check in doubted.values() for channel in check.channels}
        forced = {channel.side for channel in self._channels if channel.role == "force"}
        if doubted and not (spare and feet <= forced):
            raise DataError("; ".join(dict.fromkeys(check.doubt for check in doubted.values())))
        if doubted:
            self._remarks.note("scale", "the sensor in doubt is left out, and the force is used")
        return {place for places in doubted for place in places}

    def _keep(self, times_s: Floats, values: Floats) -> list[Block]:
        """Keep rows for the judges' next look. Unless they must wait for it, they also go on."""
        self._window.add(times_s, values)
        self._fresh_rows += len(times_s)
        if not self._lag_s:
            return [] if self._withholds else [self._block(times_s, values)]
        self._held_rows += len(times_s)
        return []

    def _review(self, last: bool) -> list[Block]:
        assert self._start_s is not None
        times_s, values = self._window.rows()
        now_s = times_s.item(-1) - self._start_s
        first = max(int(times_s.searchsorted(times_s[-1] - WINDOW_S)), len(times_s) - MAX_ROWS)
        self._window.drop(first)
        self._fresh_rows = 0
        for columns, check in self._checks.items():
            if not check.done and (last or check.due_s <= now_s):
                check.passed_s = None if self._passed is None else self._passed[-1] - self._start_s
                check.consider(times_s[first:], values[first:].take(columns, 1), now_s, last)
                check.done |= last
        self._held_s += self.holds * (now_s - self._reviewed_s)
        self._reviewed_s = now_s
        self._take_verdicts()
        start, stop = len(times_s) - self._held_rows, len(times_s)
        if self._lag_s:
            stop = max(start, first, int(np.searchsorted(times_s, times_s[-1] - self._lag_s)))
        self._held_rows = len(times_s) - stop
        if not self._undecided:
            self._window = Window()
        if start == stop or self._withholds:
            return []
        return [self._block(times_s[start:stop].copy(), values[start:stop].copy())]

    def _take_verdicts(self) -> None:
        for columns, check in self._checks.items():
            for column, channel in zip(columns, check.channels, strict=True):
                if channel is not self._channels[column]:
                    self._channels[column] = channel
                    self.names = ()
        self.names = self.names or tuple(map(str, self._channels))
        self._undecided = [check for check in self._checks.values() if not check.done]
        self._correcting = [item for item in self._checks.items() if item[1].corrects]
        self.holds = self._held_s < MAX_HELD_S and any(check.holds for check in self._undecided)
        self._withholds = any(check.withholds for check in self._checks.values())
        resting = self._undecided and all(j.expects and not j.done for j in self._checks.values())
        self._lag_s = WINDOW_S if self.holds else LEAD_IN_S if resting else 0.0
        self._due_s = min((check.due_s for check in self._undecided), default=math.inf)

    def _block(self, times_s: Floats, values: Floats) -> Block:
        for columns, check in self._correcting:
            if (corrected := check.correct(times_s, values, columns)) is not None:
                values = values.copy()
                values[:, columns] = corrected
        self._passed = times_s
        block = object.__new__(Block)  # The arrays fit already, and its checks would cost time.
        block.channels, block.values, block.times_s = self.names, values, times_s
        block.clock_checked = True
        return block


def _checks(
    channels: list[Channel],
    columns: Columns,
    hints: Hints,
    remarks: Remarks,
    first_pass: FirstPass | None,
) -> dict[tuple[int, ...], SignalCheck]:
    """A judge for each foot's force, for each IMU, and for all markers together."""
    groups: list[tuple[type[SignalCheck], list[int]]] = [
        (kind, [at for at, c in enumerate(channels) if c.side == side and c.role in roles])
        for kind, roles in ((ForceCheck, ("force",)), (ImuCheck, IMU))
        for side in SIDES
    ]
    groups.append((MarkerCheck, [at for at, c in enumerate(channels) if c.role in MARKERS]))
    checks = {}
    for kind, places in groups:
        if own := tuple(channels[at] for at in places):
            check = kind(list(own), columns, hints, remarks)
            if first_pass is not None and check.settles_units:
                check = first_pass.setdefault(own, check)
            checks[tuple(places)] = check
    return checks


def _merged(blocks: list[Block]) -> list[Block]:
    return [Block.join(list(run)) for _, run in groupby(blocks, lambda block: block.channels)]
