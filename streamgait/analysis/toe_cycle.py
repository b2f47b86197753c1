"""The features of Lai et al. (2009): five peaks of the vertical toe acceleration, and four times.

The paper's figure that defines the peaks is not available, so they are defined here by what the
toe does: it leaves the ground (max 1), passes its first peak (min 1), turns at its minimum
(max 2), passes its second peak (min 2), and is stopped by the ground (max 3).
"""

import numpy as np

from streamgait.kernels.curves import extreme, low_pass_both_ways
from streamgait.samples import Floats

CUTOFF_HZ = 12.0
MARGIN_S = 0.1
"""The signal needed before the toe off, for the filter to settle."""
PEAK_NAMES = ("max 1", "min 1", "max 2", "min 2", "max 3")
FEATURE_COUNT = 9


def filtered_cycle(acceleration: Floats, rate_hz: float) -> Floats:
    smooth = np.array(acceleration, float)
    low_pass_both_ways(smooth, CUTOFF_HZ / rate_hz)
    return smooth[round(MARGIN_S * rate_hz) :]


def find_peaks(cycle: Floats, swing_samples: float) -> list[int]:
    """The indices of the five peaks in a filtered cycle, in the order of PEAK_NAMES."""
    max1 = extreme(cycle, 0, round(0.15 * swing_samples), 1.0)
    min1 = extreme(cycle, max1, round(0.5 * swing_samples), -1.0)
    min2 = extreme(cycle, round(0.65 * swing_samples), round(1.1 * swing_samples), -1.0)
    max3 = extreme(cycle, min2, round(1.5 * swing_samples), 1.0)
    return [max1, min1, extreme(cycle, min1, min2, 1.0), min2, max3]


def cycle_features(acceleration: Floats, swing_s: float, rate_hz: float) -> tuple[float, ...]:
    """Peaks in m/s2, then the later four's times in % of the cycle. Empty if there is a gap.

    `acceleration` runs from MARGIN_S before one toe off to the next.
    """
    if len(acceleration) < (MARGIN_S + swing_s) * rate_hz or np.isnan(acceleration).any():
        return ()
    cycle = filtered_cycle(acceleration, rate_hz)
    peaks = find_peaks(cycle, swing_s * rate_hz)
    features = [*cycle[peaks].tolist(), *(100 * peak / len(cycle) for peak in peaks[1:])]
    return tuple(round(feature, 3) for feature in features)
