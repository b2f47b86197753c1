"""What cheap sensors would have read, modelled on a record of real force."""

import numpy as np

from streamgait.samples import Floats


def load_of(force: Floats) -> Floats:
    """Force as a share of its range: 0 in a usual swing, and 1 near the peaks of stance."""
    low, high = np.nanpercentile(force, [10, 95])
    load: Floats = (force - low) / max(high - low, 1e-12)
    return load


def divider(load: Floats, dead_band: float, half_load: float) -> Floats:
    """A force-sensing resistor above a fixed one, as a share of the supply voltage.

    It is open up to `dead_band`. Beyond, its resistance falls as 1/F, and equals the fixed one
    after `half_load` more. The smaller that is, the squarer the signal.
    """
    pressed = np.maximum(load - dead_band, 0)
    voltage: Floats = pressed / (pressed + half_load)
    return voltage


def counts(voltage: Floats, bits: int) -> Floats:
    """What a converter reads of a share of its supply voltage."""
    reading: Floats = np.round(np.clip(voltage, 0, 1) * (2**bits - 1))
    return reading


def bouncing(closed: Floats, samples: int, rng: np.random.Generator) -> Floats:
    """A switch of 0 and 1 whose contact is random for up to so many samples after each edge."""
    bounced = closed.copy()
    for edge in np.flatnonzero(np.diff(closed)) + 1:
        unsettled = bounced[edge + 1 : edge + 1 + rng.integers(samples + 1)]
        unsettled[:] = rng.integers(2, size=len(unsettled))
    return bounced
