"""The phyphox app's JSON, in which the accelerometer and the gyroscope have times of their own."""

import re
from typing import Any

import numpy as np

from streamgait.samples import Floats
from streamgait.wire.base import Packet
from streamgait.wire.json_objects import ForeignError, JsonFrames
from streamgait.wire.phones import NAMES, Phone

_KEY = re.compile(r"(acc|gyr)o?_?(t|time|x|y|z)", re.IGNORECASE)
_SENSORS = {"acc": "totalacceleration", "gyr": "gyroscope"}


class PhyphoxDecoder(JsonFrames):
    """An experiment may send its whole buffers each time, and is at time 0 again once cleared."""

    def __init__(self) -> None:
        super().__init__()
        self._start()

    def _start(self) -> None:
        self._phone, self._latest_s = Phone(0), dict.fromkeys(_SENSORS, -np.inf)

    def read(self, document: Any) -> list[Packet]:
        entries = document.items() if isinstance(document, dict) else ()
        buffers = {
            (match[1].lower(), match[2][0].lower()): values
            for key, values in entries
            if (match := _KEY.fullmatch(key)) and isinstance(values, list)
        }
        if len(buffers) < 8:
            raise ForeignError
        readings = {sensor: _rows([buffers[sensor, c] for c in "txyz"]) for sensor in _SENSORS}
        if all(len(r) and r[-1, 0] < self._latest_s[s] / 2 for s, r in readings.items()):
            self._start()
        fresh = {}
        for sensor, rows in readings.items():
            fresh[_SENSORS[sensor]] = rows = rows[rows[:, 0] > self._latest_s[sensor]]
            self._latest_s[sensor] = rows[:, 0].max(initial=self._latest_s[sensor])
        samples = self._phone.samples(fresh)
        return [Packet(NAMES, samples)] if len(samples) else []


def _rows(columns: list[list[Any]]) -> Floats:
    if len(set(map(len, columns))) > 1:
        raise ValueError("a sensor's time, x, y and z differ in length; give them one buffer size")
    return np.array(columns, float).reshape(4, -1).T
