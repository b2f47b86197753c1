"""Kernels that measure the curve of one finished stance or swing."""

import math

from streamgait.kernels.jit import kernel
from streamgait.samples import Floats

CURVE_POINTS = 101
"""A stance curve has a point for each percent of the stance, from 0 to 100."""


@kernel
def extreme(values: Floats, start: int, stop: int, sign: float) -> int:
    """The index of the largest (sign 1) or smallest (sign -1) value from `start` through `stop`."""
    best = start = min(max(start, 0), len(values) - 1)
    for index in range(start + 1, min(stop + 1, len(values))):
        if sign * values[index] > sign * values[best]:
            best = index
    return best


@kernel
def stance_curve(
    stride: Floats, stance_samples: float, curve: Floats
) -> tuple[float, int, int, int]:
    """Resample a stride's stance into `curve`, with the force in mid-swing subtracted.

    `stride` has the force in its first column. Returns the stride's mean force, and the indices of
    the curve's first peak, valley and second peak.
    """
    swing_samples = len(stride) - stance_samples
    start = int(stance_samples + 0.25 * swing_samples)
    stop = int(len(stride) - 0.25 * swing_samples)
    floor = total = 0.0
    for index in range(start, stop):
        floor += stride[index, 0] / (stop - start)
    for index in range(len(stride)):
        total += stride[index, 0] - floor
    for point in range(CURVE_POINTS):
        position = stance_samples * point / (CURVE_POINTS - 1)
        index = min(int(position), len(stride) - 2)
        before, after = stride[index, 0], stride[index + 1, 0]
        curve[point] = before + (position - index) * (after - before) - floor
    first, second = extreme(curve, 10, 50, 1.0), extreme(curve, 50, 95, 1.0)
    return total / len(stride), first, extreme(curve, first, second, -1.0), second


@kernel
def deepest_dip(heights: Floats, start: int, stop: int) -> tuple[int, float]:
    """The point from `start` to `stop` that lies farthest below a peak on either side of it.

    Returns its index and how far below the lower of the two peaks it is.
    """
    best, deepest, before = 0, 0.0, -math.inf
    for index in range(min(stop, len(heights) - 1)):
        before = max(before, heights[index])
        if index >= start and heights[index] < before - deepest:
            after = heights[extreme(heights, index, len(heights), 1.0)]
            if min(before, after) - heights[index] > deepest:
                best, deepest = index, min(before, after) - heights[index]
    return best, deepest


@kernel
def low_pass_both_ways(values: Floats, cutoff_share: float) -> None:
    """A second-order Butterworth filter, forwards and backwards, in place.

    `cutoff_share` is the cutoff over the sampling rate.
    """
    warp = math.tan(math.pi * cutoff_share)
    norm = 1 / (1 + math.sqrt(2) * warp + warp**2)
    b0 = warp**2 * norm
    a1, a2 = 2 * (warp**2 - 1) * norm, 1 - 2 * math.sqrt(2) * warp * norm
    for start, step in ((0, 1), (len(values) - 1, -1)):
        x1 = x2 = y1 = y2 = values[start]
        for count in range(len(values)):
            x = values[start + step * count]
            y = b0 * (x + 2 * x1 + x2) - a1 * y1 - a2 * y2
            values[start + step * count], x1, x2, y1, y2 = y, x, x1, y, y1
