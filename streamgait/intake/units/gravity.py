"""Finds an accelerometer's unit from the size of gravity, and leaves garbled rows out of a
signal."""

import numpy as np

from streamgait.channels import GRAVITY_M_S2
from streamgait.samples import Floats

MAX_PLAUSIBLE_VALUE = 1e12
"""A value beyond this is garbled, and the engine takes it for missing."""
MIN_COUNTS = 50.0
"""The fewest raw counts for one g. The coarsest accelerometers that are sold give 64."""
READINGS = {"g": (0.7, 1.5), "m/s2": (0.7 * GRAVITY_M_S2, 1.5 * GRAVITY_M_S2), "mg": (900, 1100)}
"""What gravity may read in each unit, on a leg that moves. The range of mg is narrow, since common
scales of raw counts lie close to it."""
STEADY, UNSTEADY = 0.45, 0.25
"""Limits for the 10th percentile of a vector's length over its median. Gravity keeps an
acceleration above the first, and an angular rate has pauses that bring it below the second."""


def unit_by_gravity(reading: float) -> str:
    """The unit in which gravity has this size, such as "g" or "2048/g", or an empty string."""
    for unit, (low, high) in READINGS.items():
        if low < reading < high:
            return unit
    if not MIN_COUNTS < reading < 1e9:
        return ""
    power = 2 ** round(np.log2(reading))  # as most makers have it
    return f"{power if abs(reading / power - 1) < 0.05 else round(reading)}/g"


def holds_gravity(rows: Floats) -> bool | None:
    """Whether three columns are an accelerometer's, or None if they leave a doubt."""
    sizes = lengths(rows)
    if not sizes.any():
        return None
    low, median = np.percentile(sizes, [10, 50])
    if low < UNSTEADY * median or median < READINGS["g"][0]:
        return False
    return True if low > STEADY * median and unit_by_gravity(median) else None


def valid_rows(rows: Floats) -> Floats:
    """The rows in which no value is missing or garbled."""
    kept: Floats = rows[(np.abs(rows) < MAX_PLAUSIBLE_VALUE).all(axis=1)]
    return kept


def lengths(rows: Floats) -> Floats:
    """The Euclidean length of each row that is neither missing nor garbled."""
    sizes: Floats = np.sqrt((valid_rows(rows) ** 2).sum(axis=1))
    return sizes
