"""Puts a device's samples in order on one rising timeline, whatever its clock does.

Arrival times only size the holes that the device cannot: a reboot, or a break in a stream that
has no clock.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamgait.errors import DataError
from streamgait.kernels.ring import first_irregular_step
from streamgait.naming.spellings import TIME_UNITS, unit_of_step
from streamgait.samples import Floats

Stamped = tuple[Floats, Floats]
"""Times in seconds from the first sample, and their rows of values."""

FIRST_SAMPLES = 6
LATE_S = 2.0
"""A sample further back than this is no straggler, but may be the start of a new life."""
REBOOT_S = 0.25
SHORTEST_BREAK_S = 0.2
SILENCE_S = 1.0
PATIENCE = 4  # packets
COUNTER_SIZES = (2**8, 2**16, 2**32)


class CountingClock:
    """For a stream without times: sample n lies at n over the rate."""

    late = holes = packets = 0
    start_s = 0.0

    def __init__(self, rate_hz: float) -> None:
        self.period_s = 1 / rate_hz
        self._count, self._arrival_s, self._broken = 0, math.inf, False

    def interrupt(self) -> None:
        self._broken = bool(self._count)

    def place(self, ticks: Floats, values: Floats, arrival_s: float) -> Stamped | None:
        silent_s = arrival_s - self._arrival_s - len(values) * self.period_s
        if self._broken or silent_s > SILENCE_S:
            self._count += round(max(silent_s, SHORTEST_BREAK_S) / self.period_s)
        self._count += len(values)
        self._arrival_s, self._broken = arrival_s, False
        return np.arange(self._count - len(values), self._count) * self.period_s, values

    def flush(self) -> Stamped | None:
        return None


@dataclass
class _Rows:
    """Samples that wait. `packets` numbers the packet that brought each."""

    times: Floats
    values: Floats
    packets: Floats

    def __getitem__(self, chosen: slice | np.typing.NDArray[np.bool_ | np.intp]) -> "_Rows":
        return _Rows(self.times[chosen], self.values[chosen], self.packets[chosen])

    def merged(self, earlier: "_Rows | None") -> "_Rows":
        """Both in order of time, without twins."""
        rows = self
        if earlier:
            rows = _Rows(
                np.concatenate([earlier.times, self.times]),
                np.concatenate([earlier.values, self.values]),
                np.concatenate([earlier.packets, self.packets]),
            )
        return rows[np.unique(rows.times, return_index=True)[1]]

    def __len__(self) -> int:
        return len(self.times)

    def vouched_for(self) -> bool:
        """One packet can be a stray or hold a garbled time. Two that agree are believed."""
        return bool(self.packets.min() < self.packets.max() or np.ptp(self.times) > LATE_S)


class DeviceClock:
    """For a stream with times or a counter. `tick_s` is inferred if it is None.

    Samples that follow on pass at once. Those that leave a hole wait for one more packet, which
    may fill it. Duplicates and stragglers are dropped and counted.
    """

    def __init__(self, tick_s: float | None, rate_hz: float | None = None) -> None:
        self.late = self.holes = 0
        self.period_s = self.start_s = 0.0
        self._tick_s, self._rate_hz = tick_s or 0.0, rate_hz
        self._origin = 0.0  # in ticks
        self._last_s = self._arrival_s = self._hole_s = 0.0
        self.packets = 0
        self._held: _Rows | None = None
        self._reborn: _Rows | None = None

    def interrupt(self) -> None:
        pass  # The device's own times will show the hole.

    def place(self, ticks: Floats, values: Floats, arrival_s: float) -> Stamped | None:
        self.packets += 1
        if self.period_s and self._held is None:
            times_s = ticks - self._origin
            if self._tick_s != 1:
                times_s *= self._tick_s
            if first_irregular_step(times_s, self._last_s, self._hole_s) < 0:
                self._last_s, self._arrival_s, self._reborn = times_s.item(-1), arrival_s, None
                return times_s, values
        rows = _Rows(ticks, values, np.full(len(ticks), float(self.packets)))[np.abs(ticks) < 1e19]
        if not self.period_s:
            if not (first := self._start(rows)):
                return None
            rows, self._arrival_s = first, arrival_s
        rows.times = self._unwrapped(rows.times, arrival_s - self._arrival_s)
        fresh = rows[rows.times > self._last_s] or self._after_reboot(rows, arrival_s)
        self.late += max(len(rows) - len(fresh), 0)
        if not fresh:
            return None
        self._arrival_s, self._reborn = arrival_s, None
        return self._release(fresh.merged(self._held))

    def flush(self) -> Stamped | None:
        """What still waits when the stream ends."""
        held, self._held = self._held, None
        return (held.times, held.values) if held and self.period_s and len(held) > 1 else None

    def _start(self, rows: _Rows) -> _Rows | None:
        """Gather a few samples, since the size of their steps tells the rate and the unit."""
        self._held = rows = rows.merged(self._held)
        if len(rows) < FIRST_SAMPLES:
            if self.packets > 50:
                raise DataError("its time stands still; if it has none, give --rate HZ")
            return None
        step = float(np.median(np.diff(rows.times)))
        if not self._tick_s:
            self._tick_s = _tick_for(step, self._rate_hz)
        self._held, self.period_s = None, step * self._tick_s
        self._hole_s = max(2.5 * self.period_s, 0.015)
        if rows.times[1] - rows.times[0] > 20 * step:  # a line whose start was cut off
            rows = rows[1:]
        self._origin, self._last_s = rows.times[0], -self.period_s
        self.start_s = self._origin * self._tick_s
        return rows

    def _unwrapped(self, ticks: Floats, silent_s: float) -> Floats:
        """Times in seconds, with an overflow of 8, 16 or 32 bits undone where one explains them."""
        times_s = (ticks - self._origin) * self._tick_s
        largest = max(abs(self._origin + self._last_s / self._tick_s), ticks.max(initial=0))
        latest_s = max(times_s[times_s < self._last_s + LATE_S].max(initial=0), self._last_s)
        for size in COUNTER_SIZES if self._tick_s < 1 else ():
            turn_s = size * self._tick_s
            if largest >= size or turn_s <= 1:
                continue
            reach_s = min(LATE_S + silent_s, turn_s / 4)
            ahead_s = times_s + turn_s - latest_s  # if the sample is from the next turn
            wrapped = ahead_s < min(max(reach_s, len(ticks) * self.period_s), turn_s / 2)
            if wrapped.any():
                self._origin -= size
                return np.where(wrapped, times_s + turn_s, times_s)
            behind_s = latest_s - (times_s - turn_s)  # if it is a straggler from the last turn
            times_s = np.where((behind_s >= 0) & (behind_s < reach_s), times_s - turn_s, times_s)
        return times_s

    def _after_reboot(self, rows: _Rows, arrival_s: float) -> _Rows:
        """Samples far in the past are a new life once enough of them follow one another."""
        self._reborn = reborn = rows[rows.times < self._last_s - LATE_S].merged(self._reborn)
        jumps = np.flatnonzero(np.diff(reborn.times) > LATE_S)
        reborn = max((reborn[run] for run in _runs(jumps, len(reborn))), key=len)
        if not (reborn and reborn.vouched_for() and np.ptp(reborn.times) >= REBOOT_S):
            self._reborn = self._reborn[-4096:]
            return rows[:0]
        down_s = max(arrival_s - self._arrival_s - float(np.ptp(reborn.times)), SHORTEST_BREAK_S)
        shift_s = self._last_s + down_s - reborn.times[0]
        self._origin -= shift_s / self._tick_s
        self.late -= len(reborn) - len(rows)
        reborn.times, self._held = reborn.times + shift_s, None
        return reborn

    def _release(self, rows: _Rows) -> Stamped | None:
        """Pass on everything up to the last unbroken run that is not in doubt."""
        holes = np.flatnonzero(np.diff(rows.times, prepend=self._last_s) > self._hole_s) - 1
        runs = _runs(holes, len(rows))
        stop = max(run.stop for run in runs if run is runs[0] or rows[run].vouched_for())
        if len(runs) > 2 and self.packets - rows.packets.min() >= PATIENCE:
            stop = max(stop, runs[-2].stop)  # So much is lost that no run spans two packets.
        ready, held = rows[:stop], rows[stop:]
        self._held = held[held.packets > self.packets - 2 * PATIENCE] or None
        if not ready:
            return None
        self.holes += int((holes + 1 < stop).sum())
        self._last_s = float(ready.times[-1])
        return ready.times, ready.values


def _runs(ends: np.typing.NDArray[np.intp], count: int) -> list[slice]:
    """Slices that cover `count` rows, cut after each of `ends`."""
    edges = [0, *(ends + 1).tolist(), count]
    return list(map(slice, edges, edges[1:]))


def _tick_for(step: float, rate_hz: float | None) -> float:
    if step == 1 and rate_hz:
        return 1 / rate_hz
    if not (unit := unit_of_step(step)):
        raise DataError(
            f"its time advances by {step:g} a sample, which leaves the unit open; state it with "
            "--unit time=ms, or for a counter give --rate HZ"
        )
    return TIME_UNITS[unit]
