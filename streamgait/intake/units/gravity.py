"""Gravity, the one thing whose size every accelerometer must agree on."""

import numpy as np

from streamgait.channels import GRAVITY_M_S2
from streamgait.samples import Floats

MIN_COUNTS = 50.0
"""For one g. The coarsest accelerometers that are sold give 64."""
READINGS = {"g": (0.7, 1.5), "m/s2": (0.7 * GRAVITY_M_S2, 1.5 * GRAVITY_M_S2), "mg": (900, 1100)}
"""What gravity may read in each unit, on a leg that moves. Counts lie close around mg."""
STEADY, UNSTEADY = 0.45, 0.25
"""A vector's smallest tenth over its median. Gravity keeps it up; a rate of turn has pauses."""


def unit_by_gravity(reading: float) -> str:
    """The unit in which gravity reads so, or the counts for one g, or nothing."""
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


def finite(rows: Floats) -> Floats:
    kept: Floats = rows[(np.abs(rows) < 1e12).all(axis=1)]
    return kept


def lengths(rows: Floats) -> Floats:
    sizes: Floats = np.sqrt((finite(rows) ** 2).sum(axis=1))
    return sizes
