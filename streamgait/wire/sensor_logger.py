"""The Sensor Logger phone app: JSON batches in which each sensor has its own times.

iOS reports acceleration with the opposite sign to Android. That is the same walk seen in a
mirror, which changes no result, so it is left as it is.
"""

from collections import defaultdict
from typing import Any

from streamgait.wire.base import MAX_NAME_LENGTH, Packet
from streamgait.wire.json_objects import ForeignError, JsonFrames, is_sensor_logger
from streamgait.wire.phones import NAMES, SENSORS, Phone

MAX_PHONES = 256


class SensorLoggerDecoder(JsonFrames):
    def __init__(self) -> None:
        super().__init__()
        self._phones: dict[str, Phone] = {}

    def read(self, document: Any) -> list[Packet]:
        if not is_sensor_logger(document):
            raise ForeignError
        name = str(document["deviceId"])[:MAX_NAME_LENGTH]
        entries = [entry for entry in document["payload"] if entry["name"] in SENSORS]
        if not entries:
            raise ValueError("switch on the app's gyroscope, accelerometer and gravity")
        # Nanoseconds since 1970 are subtracted as integers: a float would round them.
        phone = self._phones.pop(name, None) or Phone(int(entries[0]["time"]))
        self._phones[name] = phone
        if len(self._phones) > MAX_PHONES:
            del self._phones[next(iter(self._phones))]
        fresh = defaultdict(list)
        for entry in entries:
            time_s = (int(entry["time"]) - phone.origin_ns) / 1e9
            fresh[entry["name"]].append([time_s, *(float(entry["values"][axis]) for axis in "xyz")])
        if not len(samples := phone.samples(fresh)):
            self.skip(0, "switch on the app's gyroscope, accelerometer and gravity")
            return []
        return [Packet(NAMES, samples, name, epoch_s=phone.origin_ns / 1e9)]
