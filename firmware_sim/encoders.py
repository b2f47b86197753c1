"""What a device's firmware writes. These share no code with streamgait's decoders, so that a
mistake there is not mirrored here."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import orjson

from streamgait.channels import ANGLES, AXES, GRAVITY_M_S2, MARKERS, Channel, vector
from streamgait.errors import UsageError
from streamgait.samples import Floats


class Encoder(ABC):
    """Takes values in working units. `steps` are those of the converter, if there is one."""

    def __init__(self, device: str, channels: Sequence[Channel], steps: Floats | None) -> None:
        self.device, self.channels, self.steps = device, channels, steps
        self.names = [f"{c.side}_{c.quantity}" if c.side else c.quantity for c in channels]

    @abstractmethod
    def frames(self, times_s: Floats, values: Floats) -> list[bytes]: ...


class Text(Encoder):
    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        line = "time:{:.6f}," + ",".join(f"{name}:{{:.8g}}" for name in self.names) + "\r\n"
        return [
            line.format(t, *row).encode()
            for t, row in zip(times_s.tolist(), values.tolist(), strict=True)
        ]


class Json(Encoder):
    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        columns = dict(zip(self.names, np.ascontiguousarray(values.T, np.float32), strict=True))
        options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
        return [orjson.dumps({"time": times_s.round(6), **columns}, option=options)]


class Binary(Encoder):
    _ORDER = ("force", "force in newtons", *vector("acc", "gyr", *MARKERS), *ANGLES)
    _MAX_VALUES = 3000
    _counter = 0

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        """A frame's samples are evenly spaced, so a new one starts wherever the spacing changes."""
        frames, start, times_us = [], 0, (times_s * 1e6).tolist()
        for row in range(1, len(times_us) + 1):
            even = row < len(times_us) and (
                row - start < 2
                or abs(times_us[row] - 2 * times_us[row - 1] + times_us[row - 2]) < 1
            )
            if (
                not even
                or times_us[row] - times_us[row - 1] > 1e5
                or values[start:row].size > self._MAX_VALUES
            ):
                period_us = (times_us[row - 1] - times_us[start]) / max(row - 1 - start, 1)
                frames.append(self._frame(times_us[start], period_us, values[start:row]))
                start = row
        return frames

    def _frame(self, time_us: float, period_us: float, values: Floats) -> bytes:
        head = (
            1,
            int(self.steps is None),
            self._counter,
            round(time_us) % 2**32,
            period_us,
            len(self.channels),
        )
        body = struct.pack("<BBHIfB", *head) + bytes(map(self._code, self.channels))
        if self.steps is None:
            body += values.astype("<f4").tobytes()
        else:
            counts = np.nan_to_num((values / self.steps).round().clip(-32767, 32767), nan=-32768)
            body += self.steps.astype("<f4").tobytes() + counts.astype("<i2").tobytes()
        self._counter = (self._counter + 1) % 2**16
        return stuffed(body + struct.pack("<H", crc16(body))) + b"\0"

    def _code(self, channel: Channel) -> int:
        if channel.role == "force" and channel.part:
            quantity = len(self._ORDER) + int(channel.part) - 1
        else:
            quantity = self._ORDER.index(
                "force in newtons" if channel.in_newtons else channel.quantity
            )
        return {None: 0, "left": 1, "right": 2}[channel.side] << 6 | quantity


def crc16(data: bytes) -> int:
    """CRC-16/CCITT-FALSE, a byte at a time without a table."""
    crc = 0xFFFF
    for byte in data:
        top = crc >> 8 ^ byte
        top ^= top >> 4
        crc = (crc << 8 ^ top << 12 ^ top << 5 ^ top) & 0xFFFF
    return crc


def stuffed(data: bytes) -> bytes:
    """Consistent overhead byte stuffing: the same data without a zero."""
    out = bytearray()
    for run in data.split(b"\0"):
        while len(run) >= 254:
            out += b"\xff" + run[:254]
            run = run[254:]
        out += bytes([len(run) + 1]) + run
    return bytes(out)


class ImuEncoder(Encoder):
    """These formats carry one IMU: that of the first foot that has one."""

    def __init__(self, device: str, channels: Sequence[Channel], steps: Floats | None) -> None:
        super().__init__(device, channels, steps)
        side = next((channel.side for channel in channels if channel.role == "gyr"), None)
        own = {channel.quantity: at for at, channel in enumerate(channels) if channel.side == side}
        if not own.keys() >= set(vector("acc", "gyr")):
            raise UsageError("this wire format carries an IMU, and the source has none")
        self._columns = [own[quantity] for quantity in vector("acc", "gyr")]
        self._count = 0

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        frames = []
        for time_s, row in zip(times_s.tolist(), values[:, self._columns], strict=True):
            if np.isfinite(row).all():
                frames += self.sample(time_s, row[:3], row[3:])
            self._count += 1
        return frames

    @abstractmethod
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]: ...


def _counts(values: Floats, full_scale: float) -> bytes:
    return (values / full_scale * 32768).round().clip(-32768, 32767).astype("<i2").tobytes()


class Witmotion(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        seconds, milli = divmod(round(time_s * 1000), 1000)
        clock = 26, 1, 1 + seconds // 86400, seconds // 3600 % 24, seconds // 60 % 60, seconds % 60
        bodies = [
            b"\x55\x50" + struct.pack("<6BH", *clock, milli),
            b"\x55\x51" + _counts(acc, 16 * GRAVITY_M_S2) + b"\xc4\x09",
            b"\x55\x52" + _counts(gyr, 2000) + b"\xc4\x09",
            b"\x55\x53" + bytes(8),
        ]
        return [body + bytes([sum(body) % 256]) for body in bodies]


class WitmotionBle(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        return [b"\x55\x61" + _counts(acc, 16 * GRAVITY_M_S2) + _counts(gyr, 2000) + bytes(6)]


class Xsens(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        payload = struct.pack(">HBH", 0x1020, 2, self._count % 2**16)
        payload += struct.pack(">HBI", 0x1060, 4, round(time_s * 1e4) % 2**32)
        payload += struct.pack(">HB3f", 0x4020, 12, *acc)
        payload += struct.pack(">HB3f", 0x8020, 12, *np.radians(gyr))
        body = b"\xff\x36" + bytes([len(payload)]) + payload
        return [b"\xfa" + body + bytes([-sum(body) % 256])]


class Ximu3(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        body = struct.pack("<BQ6f", 0xC9, round(time_s * 1e6), *gyr, *acc / GRAVITY_M_S2)
        return [body.replace(b"\xdb", b"\xdb\xdd").replace(b"\n", b"\xdb\xdc") + b"\n"]


class Ximu3Text(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        numbers = ",".join(f"{value:.4f}" for value in (*gyr, *acc / GRAVITY_M_S2))
        return [f"I,{round(time_s * 1e6)},{numbers}\n".encode()]


class SensorLogger(ImuEncoder):
    """As the Android app, which gives the total acceleration."""

    _EPOCH_NS = 1_767_225_600 * 10**9

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        entries = b",".join(super().frames(times_s, values))
        head = {"messageId": self._count, "sessionId": "simulated", "deviceId": self.device}
        return [orjson.dumps(head)[:-1] + b',"payload":[' + entries + b"]}\n"]

    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        time_ns = self._EPOCH_NS + round(time_s * 1e9)
        return [
            orjson.dumps(
                {
                    "name": name,
                    "time": time_ns,
                    "values": dict(zip(AXES, xyz.tolist(), strict=True)),
                }
            )
            for name, xyz in (("totalacceleration", acc), ("gyroscope", np.radians(gyr)))
        ]


ENCODERS: dict[str, type[Encoder]] = {
    "text": Text,
    "json": Json,
    "binary": Binary,
    "witmotion": Witmotion,
    "witmotion-ble": WitmotionBle,
    "xsens": Xsens,
    "ximu3": Ximu3,
    "ximu3-text": Ximu3Text,
    "sensor-logger": SensorLogger,
}
