"""A phone's sensors, each read at its own times, as the samples of one IMU."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamgait.samples import Floats
from streamgait.wire.base import axes

NAMES = ("time [s]", *axes("acc", "m/s2"), *axes("gyr", "rad/s"))
SENSORS = ("gyroscope", "totalacceleration", "accelerometer", "gravity")
KEPT_READINGS = 256
NEAR_S = 0.05


class Phone:
    """Readings that may yet be needed, as rows of time, x, y, z."""

    def __init__(self, origin_ns: int) -> None:
        self.origin_ns = origin_ns
        self.readings: dict[str, Floats] = {sensor: np.empty((0, 4)) for sensor in SENSORS}

    def samples(self, fresh: Mapping[str, ArrayLike]) -> Floats:
        """Each gyroscope reading that has acceleration near it. The others wait for some."""
        readings = {
            name: np.vstack([kept, np.reshape(fresh.get(name, []), (-1, 4))])
            for name, kept in self.readings.items()
        }
        self.readings = {name: rows[-KEPT_READINGS:] for name, rows in readings.items()}
        gyr = _in_order(readings["gyroscope"])
        if len(readings["totalacceleration"]):
            acc = _at(gyr[:, 0], readings["totalacceleration"])
        else:
            acc = _at(gyr[:, 0], readings["accelerometer"]) + _at(gyr[:, 0], readings["gravity"])
        whole = np.isfinite(acc).all(axis=1)
        self.readings["gyroscope"] = gyr[~whole][-KEPT_READINGS:]
        samples: Floats = np.hstack([gyr[:, :1], acc, gyr[:, 1:]])[whole]
        return samples


def _in_order(rows: Floats) -> Floats:
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _at(times_s: Floats, rows: Floats) -> Floats:
    if not len(rows):
        return np.full((len(times_s), 3), np.nan)
    own_s, *columns = _in_order(rows).T
    values = np.column_stack([np.interp(times_s, own_s, column) for column in columns])
    first, last = np.searchsorted(own_s, [times_s - NEAR_S, times_s + NEAR_S])
    return np.where((last > first)[:, None], values, np.nan)
