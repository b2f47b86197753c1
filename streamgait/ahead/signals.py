"""What the networks that look ahead see: a detector's signals, and for markers their heights."""

import numpy as np

from streamgait.ahead.outlook import RATE_HZ, STEP
from streamgait.detectors import inertial, markers
from streamgait.kernels.jit import Record, Records, kernel, record
from streamgait.kernels.vectors import squashed
from streamgait.samples import Floats

SIGNALS = {"imu": inertial.SIGNALS, "markers": markers.SIGNALS + 4}
FLOOR_RISE_MM_S = 15.0
"""A marker's floor is its lowest point so far, and creeps up so as to follow a slope."""

MARKERS = record(foot=markers.FOOT, floors=("f8", 2), before=("f8", (2, 2)))
SENSES = {"imu": inertial.INERTIAL, "markers": MARKERS}


@kernel
def see_imu(sense: Record, sample: Floats, signals: Floats) -> None:
    inertial.observe(sense, sample, len(sample) >= 6, signals)


@kernel
def see_markers(sense: Record, sample: Floats, signals: Floats) -> None:
    """Without a heel marker, its signals are zero."""
    is_first = sense.foot.past.count == 0
    markers.observe(sense.foot, sample)
    for at in range(markers.SIGNALS):
        signals[at] = sense.foot.signals[at]
    for marker in range(len(sample) // 3):
        x, y, z = sample[3 * marker], sample[3 * marker + 1], sample[3 * marker + 2]
        before, own = sense.before[marker], signals[markers.SIGNALS + 2 * marker :]
        floor = z if is_first else min(z, sense.floors[marker] + FLOOR_RISE_MM_S / RATE_HZ)
        speed = 0.0 if is_first else np.hypot(x - before[0], y - before[1]) * RATE_HZ
        own[0], own[1] = squashed(z - floor, 50.0), squashed(speed, 3000.0)  # mm and mm/s
        sense.floors[marker], before[0], before[1] = floor, x, y


def features(sensor: str, signal: Floats) -> Floats:
    """A network's inputs for a signal on its grid, a row for each of its steps."""
    rows = np.zeros((len(signal), SIGNALS[sensor]), np.float32)
    trace = _trace_imu if sensor == "imu" else _trace_markers
    trace(np.zeros(1, SENSES[sensor]), np.ascontiguousarray(signal, float), rows)
    return rows[: len(rows) // STEP * STEP].reshape(-1, STEP * SIGNALS[sensor])


@kernel
def _trace_imu(senses: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        see_imu(senses[0], signal[index], rows[index])


@kernel
def _trace_markers(senses: Records, signal: Floats, rows: Floats) -> None:
    for index in range(len(signal)):
        see_markers(senses[0], signal[index], rows[index])
