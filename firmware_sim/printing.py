"""The ways in which sketches from tutorials print their samples, most of them without a clock."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import orjson

from firmware_sim.encoders import Encoder
from streamgait.channels import GRAVITY_M_S2, Channel
from streamgait.errors import UsageError
from streamgait.samples import Floats

Reading = tuple[Channel, float]
_WORDS = {"force": "FSR", "acc": "Accel", "gyr": "Gyro"}
_UNITS = {"force": "", "acc": " m/s^2", "gyr": " deg/s"}
_COUNTS = {"force": 1.0, "acc": 2048 / GRAVITY_M_S2, "gyr": 16.4}  # 16 g and 2,000 deg/s


class Printed(Encoder):
    """Prints forces and IMUs. Without `both_feet`, only those of the first foot."""

    both_feet = False
    end = "\r\n"

    def __init__(self, device: str, channels: Sequence[Channel], steps: Floats | None) -> None:
        super().__init__(device, channels, steps)
        usable = [at for at, channel in enumerate(channels) if channel.role in _WORDS]
        if not usable:
            raise UsageError("this form carries forces or an IMU, and the source has none")
        side = channels[usable[0]].side
        self._columns = [at for at in usable if self.both_feet or channels[at].side == side]

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        channels = [self.channels[at] for at in self._columns]
        return [
            (line + self.end).encode()
            for time_s, row in zip(times_s.tolist(), values[:, self._columns].tolist(), strict=True)
            for line in self.lines(round(1000 * time_s), list(zip(channels, row, strict=True)))
        ]

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        raise NotImplementedError


def _label(channel: Channel) -> str:
    return f"{_WORDS[channel.role]} {channel.part.upper()}".strip()


class Sentences(Printed):
    """`Accel X: 0.88, Y: 2.76, Z: 9.41 m/s^2`, a line a sensor, and `FSR reading = 936 - heavy`."""

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        for role, run in groupby(readings, lambda reading: reading[0].role):
            if role == "force":
                for channel, value in run:
                    comment = "heavy load" if value > 99 else "none"
                    yield f"{_label(channel)} reading = {value:.0f} - {comment}"
            else:
                axes = ", ".join(f"{channel.part.upper()}: {value:.2f}" for channel, value in run)
                yield f"{_WORDS[role]} {axes}{_UNITS[role]}"
        yield from ("Temperature: 24.1 C", "")


class Counts(Printed):
    """`AccelX = 184 | AccelY = 577`, in a converter's counts."""

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        yield " | ".join(
            f"{_label(c).replace(' ', '')} = {value * _COUNTS[c.role]:.0f}" for c, value in readings
        )


class Tuples(Printed):
    """`(0.88, 2.76, 9.41)`, as CircuitPython's plotter wants it."""

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        yield str(tuple(round(value, 2) for _, value in readings))


class Hashes(Printed):
    """`0.88,2.76,9.41#`, with no line end."""

    end = "#"

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        yield ",".join(f"{value:.2f}" for _, value in readings)


class Teleplot(Printed):
    """`>left_force:1200:936`, a line a value."""

    both_feet = True

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        for at, (_, value) in zip(self._columns, readings, strict=True):
            yield f">{self.names[at]}:{time_ms}:{value:.2f}"


class Log(Printed):
    """`00:01:03.020 -> [INFO] main: left force=936`, a line a foot."""

    both_feet = True

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        minutes, seconds = divmod(time_ms / 1000, 60)
        stamp = f"{minutes // 60 % 24:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        for side, run in groupby(readings, lambda reading: reading[0].side):
            fields = " ".join(f"{channel.quantity}={value:.2f}" for channel, value in run)
            yield f"{stamp} -> [INFO] main: {side or ''} {fields}"


class Objects(Printed):
    """`{"foot": "left", "timestamp": 1200, "force": "936"}`, an object a foot."""

    both_feet = True

    def lines(self, time_ms: int, readings: list[Reading]) -> Iterator[str]:
        for side, run in groupby(readings, lambda reading: reading[0].side):
            fields = {channel.quantity: f"{value:.2f}" for channel, value in run}
            yield orjson.dumps({"foot": side or "", "timestamp": time_ms, **fields}).decode()


FORMS: dict[str, type[Encoder]] = {
    "sentences": Sentences,
    "counts": Counts,
    "tuples": Tuples,
    "hashes": Hashes,
    "teleplot": Teleplot,
    "log": Log,
    "objects": Objects,
}
