"""The ring buffer, and the resampler that fills it from samples on any clock.

A ring has a power of two of rows. Row `index & (len(ring) - 1)` holds the signal at time
`index / rate_hz`; its last column is the time of the input sample that completed it.
"""

import math

import numpy as np

from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.samples import Floats

MAX_WIDTH = 24
CHUNK_S = 1.0
"""The most that one call takes in, so that readers of the ring are never overtaken."""
FAULT_S = 1.5
"""How long a sensor may be missing or constant before it counts as faulty."""
MAX_FIRST_STEP_S = 0.19
"""While the period is unknown, a step this long is no hole: one at 8 Hz, and half as late again."""
SLOW_PERIOD_S = 0.1
"""The longest period that holes can teach, so that a stream under 4 Hz stays a row of gaps."""
PERIOD_STEPS = 16
"""The period is the mean of about so many steps, which evens out their jitter."""

# Why `fill` returned.
PAUSED, STARTED, GAP, MISSING, STUCK = range(5)

RESAMPLER = record(
    rate_hz="f8",
    bridge_s="f8",  # holes up to this long, or 2.5 input periods, are interpolated
    next_index="i8",
    seen="?",
    running="?",
    missing="?",
    stuck="?",
    period_s="f8",
    steps="i8",  # how many the period was measured on, up to PERIOD_STEPS
    valid_s="f8",  # the last valid sample
    changed_s="f8",  # the last one that differed from the one before
    cursor_s="f8",  # how far the signal has been integrated
    span_s="f8",
    current=("f8", MAX_WIDTH),
    previous=("f8", MAX_WIDTH),
    area=("f8", MAX_WIDTH),
)
COLUMN_MAP = record(column="i8", target="i8", gain="f8")
"""One input column's share in one column of the ring."""


@kernel
def first_step_back(times_s: Floats, previous_s: float) -> int:
    """The first row whose time is not finite or lies before the last one's, or -1."""
    for row in range(len(times_s)):
        if not (times_s[row] >= previous_s and math.isfinite(times_s[row])):
            return row
        previous_s = times_s[row]
    return -1


@kernel
def first_irregular_step(times_s: Floats, previous_s: float, longest_s: float) -> int:
    """The first row that does not follow the last one within `longest_s`, or -1."""
    for row in range(len(times_s)):
        if not 0 < times_s[row] - previous_s <= longest_s:
            return row
        previous_s = times_s[row]
    return -1


@kernel
def fill(
    states: Records,
    ring: Floats,
    column_map: Records,
    times_s: Floats,
    values: Floats,
    origin_s: float,
    row: int,
    stop: int,
) -> tuple[int, int, int]:
    """Resample rows into the ring until a chunk is full or the signal breaks.

    Returns the next row to take, the next index of the ring, and the reason for stopping.
    """
    state: Record = states[0]
    width = ring.shape[1] - 1
    until_s = times_s[row] + CHUNK_S
    outcome = PAUSED
    while row < stop and times_s[row] <= until_s and outcome == PAUSED:
        now_s = times_s[row] - origin_s
        if not state.seen:
            state.seen, state.valid_s = True, now_s
        hole_s = now_s - state.valid_s
        if not _map_row(state.current, width, column_map, values, row):
            if not state.period_s:  # A row without a value still shows the pace.
                state.period_s = min(hole_s, SLOW_PERIOD_S)
            if hole_s > FAULT_S and not state.missing:
                state.missing, outcome = True, MISSING
        elif hole_s > max(state.bridge_s, 2.5 * state.period_s or MAX_FIRST_STEP_S):
            # The row is left for the next call, which starts a new run with it.
            state.period_s = min(state.period_s * 1.1 or SLOW_PERIOD_S, SLOW_PERIOD_S)
            state.changed_s, state.valid_s = state.valid_s, now_s
            state.running = False
            return row, state.next_index, GAP
        elif not state.running or (state.stuck and _differs(state, width)):
            if state.running:
                state.running = False
                return row, state.next_index, PAUSED
            _start_run(state, ring, now_s)
            outcome = STARTED
        elif hole_s > 0:
            if _differs(state, width):
                state.changed_s = now_s
            elif now_s - state.changed_s > FAULT_S and not state.stuck:
                state.stuck, outcome = True, STUCK
            state.steps = min(state.steps + 1, PERIOD_STEPS)
            state.period_s += (hole_s - state.period_s) / state.steps
            _resample_up_to(state, ring, now_s)
        row += 1
    return row, state.next_index, outcome


@kernel
def copy_out(
    ring: Floats, rate_hz: float, first: int, oldest_s: float, known_s: float, rows: Floats
) -> None:
    """Copy the grid points from `first` on, with their wait in place of their arrival time."""
    last = ring.shape[1] - 1
    for row in range(len(rows)):
        slot, time_s = (first + row) & (len(ring) - 1), (first + row) / rate_hz
        wait_s = ring[slot, last] - time_s
        # A slot may hold an older or a newer turn of the ring: its arrival time tells.
        known = abs(wait_s) < CHUNK_S and ring[slot, last] <= known_s + 1e-6 and time_s >= oldest_s
        for column in range(last):
            rows[row, column] = ring[slot, column] if known else np.nan
        rows[row, last] = wait_s if known else np.nan


@kernel
def _map_row(mapped: Floats, width: int, column_map: Records, values: Floats, row: int) -> bool:
    """Sum and scale one row's columns. False if a value is missing or absurd."""
    for target in range(width):
        mapped[target] = 0.0
    size = 0.0
    for entry in column_map:
        value = entry.gain * values[row, entry.column]
        mapped[entry.target] += value
        size += abs(value)
    return size < 1e12


@kernel
def _differs(state: Record, width: int) -> bool:
    for column in range(width):  # noqa: SIM110 (numba has no generator expressions)
        if state.current[column] != state.previous[column]:
            return True
    return False


@kernel
def _start_run(state: Record, ring: Floats, now_s: float) -> None:
    first = max(math.ceil(now_s * state.rate_hz - 0.05), state.next_index)
    for index in range(max(state.next_index, first - len(ring)), first):
        for column in range(ring.shape[1]):
            ring[index & (len(ring) - 1), column] = np.nan
    state.next_index = first
    state.running, state.missing, state.stuck = True, False, False
    state.valid_s = state.changed_s = state.cursor_s = now_s
    state.span_s = 0.0
    for column in range(ring.shape[1] - 1):
        state.previous[column] = state.current[column]
        state.area[column] = 0.0


@kernel
def _copy_in(state: Record, ring: Floats, now_s: float) -> None:
    slot, width = state.next_index & (len(ring) - 1), ring.shape[1] - 1
    for column in range(width):
        ring[slot, column] = state.previous[column] = state.current[column]
        state.area[column] = 0.0
    ring[slot, width] = state.cursor_s = state.valid_s = now_s
    state.next_index += 1
    state.span_s = 0.0


@kernel
def _resample_up_to(state: Record, ring: Floats, now_s: float) -> None:
    """Write every grid point that the line from the previous sample to this one completes.

    Input much denser than the grid is averaged over each grid period, which keeps its integral
    and stops noise from aliasing. Other input is interpolated.
    """
    width = ring.shape[1] - 1
    periods = state.period_s * state.rate_hz
    if periods >= 0.7 and abs(now_s * state.rate_hz - state.next_index) < 0.01:
        _copy_in(state, ring, now_s)  # The usual case: the sample lies on the grid.
        return
    step_s = 1.0 / state.rate_hz
    dense = periods < 0.7
    while True:
        edge_s = (state.next_index + (0.5 if dense else 0.0)) * step_s
        if abs(now_s - edge_s) < 0.02 * min(step_s, state.period_s):  # a rounded timestamp
            edge_s = now_s
        complete = now_s >= edge_s
        edge_s = min(max(edge_s, state.cursor_s), now_s)
        stretch_s = edge_s - state.cursor_s
        share = stretch_s / (now_s - state.cursor_s) if edge_s < now_s else 1.0
        state.span_s += stretch_s
        slot = state.next_index & (len(ring) - 1)
        for column in range(width):
            before = state.previous[column]
            value = state.current[column] - (1.0 - share) * (state.current[column] - before)
            state.previous[column] = value
            state.area[column] += 0.5 * (before + value) * stretch_s
            if complete:
                averaged = dense and state.span_s > 0
                ring[slot, column] = state.area[column] / state.span_s if averaged else value
                state.area[column] = 0.0
        state.cursor_s = edge_s
        if not complete:
            break
        ring[slot, width] = now_s
        state.next_index += 1
        state.span_s = 0.0
    state.valid_s = now_s
