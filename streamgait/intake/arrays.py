"""Whether a message's array holds one sensor's next samples, or several sensors at one time."""

from dataclasses import replace

import numpy as np

from streamgait.naming.labels import numbered
from streamgait.naming.spellings import guess_clock, split_unit
from streamgait.remarks import Remarks
from streamgait.wire.base import MAX_COLUMNS, Packet

FEWEST_MESSAGES, MOST_MESSAGES = 4, 256
CLEAR = 1.5
"""Samples are most like their neighbours in the array, and sensors like themselves in the last
message. One difference must be this many times the other."""
_MANY = ("fsr", "sensors", "pressure", "pressures", "forces")


class Unfolder:
    """Holds one kind of message until its values have moved enough to tell."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._held: list[tuple[Packet, float]] = []
        self._sensors: bool | None = None

    def take(self, packet: Packet, arrival_s: float) -> list[tuple[Packet, float]]:
        self._held.append((packet, arrival_s))
        if self._sensors is None:
            self._sensors = self._judge(len(self._held) >= MOST_MESSAGES)
        return [] if self._sensors is None else self.flush()

    def flush(self) -> list[tuple[Packet, float]]:
        if self._sensors is None and self._held:
            self._sensors = self._judge(last=True)
        held, self._held = self._held, []
        return [
            (replace(_unfolded(packet) if self._sensors else packet, folded=False), arrival_s)
            for packet, arrival_s in held
        ]

    def _judge(self, last: bool) -> bool | None:
        first = self._held[0][0]
        arrays = [at for at, name in enumerate(first.names) if guess_clock(name) is None]
        shapes = {packet.values.shape for packet, _ in self._held}
        if len(shapes) > 1 or not 1 < len(first.values) <= MAX_COLUMNS / max(len(arrays), 1):
            return False
        if len(self._held) < FEWEST_MESSAGES and not last:
            return None
        stack = np.stack([packet.values[:, arrays] for packet, _ in self._held])
        stack = np.nan_to_num(stack).clip(-1e12, 1e12)
        across, along = (np.abs(np.diff(stack, axis=axis)).mean() for axis in (0, 1))
        sensors, reason = bool(along > across), "going by its values"
        if not max(across, along) > CLEAR * min(across, along):
            if not last:
                return None
            sensors = any(word in _MANY for at in arrays for word in split_unit(first.names[at])[0])
            reason = "going by its name, since its values leave that open"
        what = "sensors at one time" if sensors else "samples in a row"
        name = first.names[arrays[0]] if arrays else ""
        self._remarks.note("columns", f"the array {name!r} is {len(first.values)} {what}, {reason}")
        return sensors


def _unfolded(packet: Packet) -> Packet:
    names, values = [], []
    for name, column in zip(packet.names, packet.values.T, strict=True):
        is_clock = guess_clock(name) is not None
        names += [name] if is_clock else numbered(name, len(column))
        values += column[:1].tolist() if is_clock else column.tolist()
    return replace(packet, names=tuple(names), values=np.array([values]))
