"""What a hub says in the log. Many devices, or one that repeats itself, must not flood it."""

import logging
from collections.abc import Sized

from streamgait.channels import parse_channel
from streamgait.live.device import Device
from streamgait.remarks import Remark

log = logging.getLogger("streamgait.live.hub")

MOST_GREETED, MOST_TOLD = 10, 1000


class Teller:
    def __init__(self, devices: Sized) -> None:
        self._devices = devices
        self._told: set[str] = set()

    @property
    def has_room(self) -> bool:
        return len(self._told) < MOST_TOLD

    def once(self, level: int, text: str) -> None:
        if self._is_new(text):
            log.log(level, "%s", text)

    def remark(self, name: str, remark: Remark) -> None:
        """Among many devices, what was merely assumed is logged only for the first that it fits."""
        if remark.problem or len(self._devices) <= MOST_GREETED or self._is_new(remark.topic):
            log.log(remark.level, "%s: %s", name, remark)

    def greet(self, device: Device, channels: tuple[str, ...]) -> None:
        if len(self._devices) <= MOST_GREETED:
            roles = (f"{c.side or ''} {c.role}".strip() for c in map(parse_channel, channels))
            self.once(logging.INFO, f"{device.name}: receiving {', '.join(dict.fromkeys(roles))}")
        for note in device.engine.notes:
            self.once(logging.INFO, note)

    def _is_new(self, text: str) -> bool:
        if new := text not in self._told and self.has_room:
            self._told.add(text)
        return new
