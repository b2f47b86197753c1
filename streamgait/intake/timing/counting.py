"""Times for samples that bring none: each is counted, at a rate that is stated or measured.

The rate is measured against a witness, which is the samples' arrival or a coarse clock.

Notices a device that prints only while its sensor is loaded.
"""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.timing.clocks import SHORTEST_BREAK_S, Stamped, joined
from streamgait.remarks import Remarks
from streamgait.samples import Floats

SWING_S = (0.15, 1.5)
STANCE_S = (0.2, 2.5)
"""How long each phase lasts, from running to very slow walking."""
IN_A_ROW = 4
"""A radio loses samples too, but not in the rhythm of a walk."""


class SwingSilenceCheck:
    def __init__(self, remarks: Remarks) -> None:
        self.noticed = False
        self._remarks = remarks
        self._resumed_s, self._count = -math.inf, 0

    def note(self, from_s: float, to_s: float) -> None:
        """Note that no sample came between these times."""
        if not to_s - from_s > SWING_S[0]:
            return
        like_a_stride = (
            STANCE_S[0] < from_s - self._resumed_s < STANCE_S[1] and to_s - from_s < SWING_S[1]
        )
        self._resumed_s, self._count = to_s, self._count + 1 if like_a_stride else 1
        if self._count == IN_A_ROW:
            self.noticed = True
            self._remarks.warn(
                "rate",
                "samples stop in every swing, as from a device that prints only under load, so "
                "steps are missed or mistimed; print every reading, also those without load",
            )


SILENCE_S = 1.0
"""A witness this far ahead of the count shows a break. Less may be a network's delay."""
MEASURE_S = 2.0
"""For the first measurement. USB bursts of 16 ms then leave less than 1% of error."""
POINT_S, REFIT_S, POINTS = 0.1, 0.5, 80
"""The witness is noted and the rate refitted this often, over the last eight seconds or more."""
MIN_POINTS = 3
STEER_S, MAX_STEERED = 4.0, 0.02
"""Time that was lost to an error in the rate is made up within some seconds, but gently."""
FASTEST_HZ = 2500.0
"""No leg is sampled faster: such samples come out of a file or a backlog."""
MAX_HELD_ROWS, PACKET_ROWS = 2**15, 8
"""While the rate is measured. A packet costs the memory of some rows by itself."""
TOLERANCE = 0.05


def compare_rates(stated_hz: float, seen_hz: float, remarks: Remarks, followed: bool) -> None:
    """Report a stated rate that is off. `followed` means that the one seen is used."""
    if abs(stated_hz / seen_hz - 1) > TOLERANCE:
        outcome = (
            "its own times are used"
            if followed
            else f"all times are off by {abs(seen_hz / stated_hz - 1):.0%}; leave --rate out or "
            f"give --rate {seen_hz:.3g}"
        )
        text = f"the measured rate is {seen_hz:.3g} Hz, not the stated {stated_hz:g} Hz: {outcome}"
        (remarks.note if followed else remarks.warn)("rate", text, key="stated rate")


class RateMeter:
    """A line through (sample number, witnessed time), by medians, so that bursts do not bend it."""

    def __init__(self) -> None:
        self.period_s = self.offset_s = math.nan
        self._points: deque[tuple[float, float]] = deque(maxlen=POINTS)
        self._slot_s = self._fitted_s = -math.inf

    def add(self, number: float, witness_s: float) -> bool:
        """Note that this sample had come by then. True if the line was fitted anew."""
        points = self._points
        if witness_s - self._slot_s < POINT_S:  # A backlog is one point, at its end.
            points[-1] = number, witness_s
            return False
        fit = (
            len(points) >= MIN_POINTS
            and points[-1][1] - points[0][1] >= MEASURE_S
            and witness_s - self._fitted_s >= REFIT_S
        )
        if fit:
            numbers, times_s = np.array(points).T
            half = len(numbers) // 2
            spans = (column[-half:] - column[:half] for column in (times_s, numbers))
            self.period_s = float(np.median(np.divide(*spans)))
            self.offset_s = float(np.median(times_s - self.period_s * numbers))
            self._fitted_s = witness_s
        points.append((number, witness_s))
        self._slot_s = witness_s
        return fit and self.period_s > 1 / FASTEST_HZ


class CountingClock:
    """Without a stated rate, it holds the first seconds while it measures one, then follows it.

    `refusal` is what it raises where none can be measured.
    """

    def __init__(self, rate_hz: float | None, remarks: Remarks, refusal: str) -> None:
        self._stated_hz, self._remarks, self._refusal = rate_hz, remarks, refusal
        self._rate_hz = self._told_hz = rate_hz or math.nan
        self._meter, self._pauses = RateMeter(), SwingSilenceCheck(remarks)
        self._count = self._base = self._base_s = 0.0  # Sample number `base` lies at `base_s`.
        self._witness_s = self._lag_s = math.nan
        self._ticked = math.nan  # the count at the coarse clock's last tick
        self._broken = False
        self._held: list[tuple[Floats, Floats]] = []
        self._held_rows = 0

    def interrupt(self) -> None:
        self._broken = bool(self._count)

    def place(self, _: Floats, values: Floats, arrival_s: float) -> Stamped | None:
        self._pauses.note(self._witness_s, arrival_s)
        self._skip_silence(arrival_s - self._witness_s - len(values) / self._rate_hz)
        self._witness_s = arrival_s
        return self.place_numbered(self._next(len(values)), values, arrival_s)

    def place_witnessed(self, clock_s: Floats, values: Floats) -> Stamped | None:
        """Each tick of a coarse clock witnesses the sample that first shows it."""
        ticks = np.flatnonzero(np.abs(np.diff(clock_s, prepend=self._witness_s)) > 0).tolist()
        pieces = []
        for start, stop in pairwise(sorted({0, *ticks, len(values)})):
            witness_s = math.nan
            if start or ticks[:1] == [0]:
                witness_s = clock_s.item(start)
                counted_s = (self._count - self._ticked) / self._rate_hz
                self._broken |= witness_s < self._witness_s
                self._skip_silence(witness_s - self._witness_s - counted_s, 1.5 * SILENCE_S)
                self._ticked = self._count
            self._witness_s = clock_s.item(start)
            numbers = self._next(stop - start)
            pieces.append(self.place_numbered(numbers, values[start:stop], witness_s, 0))
        return joined(pieces)

    def place_numbered(
        self, numbers: Floats, values: Floats, witness_s: float, witnessed: int = -1
    ) -> Stamped | None:
        """`witness_s` is of the row `witnessed`, and may be NaN."""
        if not math.isnan(witness_s) and self._meter.add(numbers.item(witnessed), witness_s):
            self._follow(numbers.item(0))
        if math.isnan(self._rate_hz):
            if self._held_rows > MAX_HELD_ROWS:
                self._held.clear()
                raise DataError(self._refusal)
            self._held.append((numbers, values))
            self._held_rows += len(values) + PACKET_ROWS
            return None
        if self._held:
            numbers, values = map(np.concatenate, zip(*self._held, (numbers, values), strict=True))
            self._held = []
        if self._stated_hz:
            return numbers / self._stated_hz, values
        return self._base_s + (numbers - self._base) / self._rate_hz, values

    def flush(self) -> Stamped | None:
        if self._held_rows and math.isnan(self._rate_hz):
            raise DataError(self._refusal)
        return None

    def _next(self, rows: int) -> Floats:
        self._count += rows
        return np.arange(self._count - rows, self._count)

    def _skip_silence(self, silent_s: float, longest_s: float = SILENCE_S) -> None:
        if self._broken or silent_s > longest_s:
            if not math.isnan(self._rate_hz):
                self._count += round(max(SHORTEST_BREAK_S, silent_s) * self._rate_hz)
            self._meter, self._lag_s, self._broken = RateMeter(), math.nan, False

    def _follow(self, number: float) -> None:
        """Go on from this sample at the rate just measured."""
        meter, seen_hz = self._meter, 1 / self._meter.period_s
        if self._stated_hz:
            compare_rates(self._stated_hz, seen_hz, self._remarks, followed=False)
            return
        if math.isnan(self._rate_hz):
            self._rate_hz = self._told_hz = seen_hz
            self._remarks.note("rate", f"the rate is measured as {seen_hz:.3g} Hz, and followed")
        elif abs(seen_hz / self._told_hz - 1) > TOLERANCE:
            self._remarks.warn(
                "rate",
                f"the rate has moved away from {self._told_hz:.3g} Hz, and strides near "
                "such a change are mistimed; send the device's own time with each sample",
                key="changing rate",
            )
        self._base, self._base_s = number, self._base_s + (number - self._base) / self._rate_hz
        lag_s = meter.offset_s + meter.period_s * number - self._base_s
        self._lag_s = lag_s if math.isnan(self._lag_s) else self._lag_s
        steer = min(max((lag_s - self._lag_s) / STEER_S, -MAX_STEERED), MAX_STEERED)
        self._rate_hz = seen_hz / (1 + steer)
