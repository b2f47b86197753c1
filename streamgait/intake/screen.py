"""Samples pass their sensors' judges here, and wait while one of them is in doubt."""

import math
from itertools import groupby

import numpy as np

from streamgait.channels import IMU, MARKERS, SIDES, Channel
from streamgait.errors import DataError
from streamgait.intake.columns import Columns
from streamgait.intake.force import ForceJudge
from streamgait.intake.imu import ImuJudge
from streamgait.intake.judge import WINDOW_S, Judge
from streamgait.intake.markers import MarkerJudge
from streamgait.intake.window import Window
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats, unchecked_block

MOST_ROWS = 2**15
"""A window at 4 kHz. It bounds the memory, whatever a clock claims."""

SURVEY_ROWS = 1024
MOST_HELD_S = 3 * WINDOW_S
"""In all of a stream's life. A foot that never makes sense must not keep the other waiting."""
LEAD_IN_S = 1.0
"""How far samples lag while every sensor rests and expects a walk. No event is delayed by it."""

Surveyed = dict[tuple[Channel, ...], Judge]
"""The judges of a file's first reading, by their channels. A second one starts with their
verdicts, so that all its blocks name the same units."""


class Screen:
    """Judges are asked at set times of the stream, so it does not matter how that is cut."""

    def __init__(
        self, columns: Columns, hints: Hints, remarks: Remarks, surveyed: Surveyed | None = None
    ) -> None:
        self._channels, self._remarks = list(columns.channels.values()), remarks
        self._judges = _judges(self._channels, columns, hints, remarks, surveyed)
        self._window = Window()
        self._fresh_rows = self._held_rows = 0
        self._start_s: float | None = None
        self._passed: Floats | None = None  # the times of the last block
        self._due_s = self._reviewed_s = self._held_s = 0.0
        self.names: tuple[str, ...] = ()
        self._take_verdicts()

    @property
    def knows_units(self) -> bool:
        return all(judge.done or not judge.settles_units for judge in self._judges.values())

    def take(self, times_s: Floats, values: Floats) -> list[Block]:
        """The samples that may go on, in blocks whose names give their units.

        Both arrays must be contiguous and of float64, so that no kernel is compiled twice.
        """
        if not self._judging:
            return [self._block(times_s, values)]
        if self._start_s is None:
            self._start_s = times_s.item(0)
        blocks, rows = [], self._fresh_rows + len(times_s)
        if times_s.item(-1) < self._start_s + self._due_s and rows < MOST_ROWS:
            return self._keep(times_s, values)
        while self._judging and len(times_s):
            stop, due_s = MOST_ROWS - self._fresh_rows, self._start_s + self._due_s
            if due := times_s.item(-1) >= due_s:
                stop = min(stop, int(np.searchsorted(times_s, due_s)) + 1)
            blocks += self._keep(times_s[:stop], values[:stop])
            times_s, values = times_s[stop:], values[stop:]
            if due or self._fresh_rows == MOST_ROWS:
                blocks += self._review(last=False)
        if len(times_s):
            blocks.append(self._block(times_s, values))
        return _merged(blocks) if blocks[1:] else blocks

    def flush(self) -> list[Block]:
        """What still waits when the stream ends, on the evidence that there is."""
        return self._review(last=True) if self._judging and self._start_s is not None else []

    def survey(self, times_s: Floats, values: Floats) -> None:
        """Take a file's samples only as far as its units need them."""
        for start in range(0, len(times_s), SURVEY_ROWS):
            if not self.knows_units:
                self.take(times_s[start : start + SURVEY_ROWS], values[start : start + SURVEY_ROWS])

    def end_survey(self, spare: bool = False) -> set[int]:
        """Settle the units on what was seen. A file is refused where they stay in doubt.

        With `spare`, a sensor in doubt is left out if its feet have a force, and its places are
        returned.
        """
        self._judges = {at: judge for at, judge in self._judges.items() if judge.settles_units}
        self.flush()
        doubted = {places: judge for places, judge in self._judges.items() if judge.doubt}
        feet = {channel.side for judge in doubted.values() for channel in judge.channels}
        forced = {channel.side for channel in self._channels if channel.role == "force"}
        if doubted and not (spare and feet <= forced):
            raise DataError("; ".join(dict.fromkeys(judge.doubt for judge in doubted.values())))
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
        first = max(int(times_s.searchsorted(times_s[-1] - WINDOW_S)), len(times_s) - MOST_ROWS)
        self._window.drop(first)
        self._fresh_rows = 0
        for columns, judge in self._judges.items():
            if not judge.done and (last or judge.due_s <= now_s):
                judge.passed_s = None if self._passed is None else self._passed[-1] - self._start_s
                judge.consider(times_s[first:], values[first:].take(columns, 1), now_s, last)
                judge.done |= last
        self._held_s += self.holds * (now_s - self._reviewed_s)
        self._reviewed_s = now_s
        self._take_verdicts()
        start, stop = len(times_s) - self._held_rows, len(times_s)
        if self._lag_s:
            stop = max(start, first, int(np.searchsorted(times_s, times_s[-1] - self._lag_s)))
        self._held_rows = len(times_s) - stop
        if not self._judging:
            self._window = Window()
        if start == stop or self._withholds:
            return []
        return [self._block(times_s[start:stop].copy(), values[start:stop].copy())]

    def _take_verdicts(self) -> None:
        for columns, judge in self._judges.items():
            for column, channel in zip(columns, judge.channels, strict=True):
                if channel is not self._channels[column]:
                    self._channels[column] = channel
                    self.names = ()
        self.names = self.names or tuple(map(str, self._channels))
        self._judging = [judge for judge in self._judges.values() if not judge.done]
        self._mending = [item for item in self._judges.items() if item[1].mends]
        self.holds = self._held_s < MOST_HELD_S and any(judge.holds for judge in self._judging)
        self._withholds = any(judge.withholds for judge in self._judges.values())
        resting = self._judging and all(j.expects and not j.done for j in self._judges.values())
        self._lag_s = WINDOW_S if self.holds else LEAD_IN_S if resting else 0.0
        self._due_s = min((judge.due_s for judge in self._judging), default=math.inf)

    def _block(self, times_s: Floats, values: Floats) -> Block:
        for columns, judge in self._mending:
            if (mended := judge.mend(times_s, values, columns)) is not None:
                values = values.copy()
                values[:, columns] = mended
        self._passed = times_s
        return unchecked_block(self.names, values, times_s)


def _judges(
    channels: list[Channel],
    columns: Columns,
    hints: Hints,
    remarks: Remarks,
    surveyed: Surveyed | None,
) -> dict[tuple[int, ...], Judge]:
    """A judge for each foot's force, for each IMU, and for all markers together."""
    groups: list[tuple[type[Judge], list[int]]] = [
        (kind, [at for at, c in enumerate(channels) if c.side == side and c.role in roles])
        for kind, roles in ((ForceJudge, ("force",)), (ImuJudge, IMU))
        for side in SIDES
    ]
    groups.append((MarkerJudge, [at for at, c in enumerate(channels) if c.role in MARKERS]))
    judges = {}
    for kind, places in groups:
        if own := tuple(channels[at] for at in places):
            judge = kind(list(own), columns, hints, remarks)
            if surveyed is not None and judge.settles_units:
                judge = surveyed.setdefault(own, judge)
            judges[tuple(places)] = judge
    return judges


def _merged(blocks: list[Block]) -> list[Block]:
    return [Block.join(list(run)) for _, run in groupby(blocks, lambda block: block.channels)]
