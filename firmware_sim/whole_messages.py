"""Encoders of formats that a stream of bytes does not carry: each frame needs a message's edges."""

import struct

import numpy as np
import orjson

from firmware_sim.encoders import Encoder, ImuEncoder
from streamgait.channels import AXES, Channel
from streamgait.samples import Floats

NTP_2026_S = 3_976_214_400
_UNITS = {"acc": "m/s^2", "gyr": "deg/s", "force": ""}


class Osc(Encoder):
    """A bundle of bundles, one a sample, with a message for each channel."""

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        heads = [_padded("/" + name.replace("_", "/", 1)) + _padded(",f") for name in self.names]
        samples = [
            _bundle(
                round(time_s * 2**32) + (NTP_2026_S << 32),
                [head + struct.pack(">f", value) for head, value in zip(heads, row, strict=True)],
            )
            for time_s, row in zip(times_s.tolist(), values.tolist(), strict=True)
        ]
        return [_bundle(1, samples)]


def _padded(text: str) -> bytes:
    return text.encode() + bytes(4 - len(text.encode()) % 4)


def _bundle(tag: int, elements: list[bytes]) -> bytes:
    return b"#bundle\0" + tag.to_bytes(8) + b"".join(len(e).to_bytes(4) + e for e in elements)


class Dot(ImuEncoder):
    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        return [struct.pack("<I6f12x", round(time_s * 1e6) % 2**32, *acc, *gyr)]


class Phyphox(ImuEncoder):
    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        rows = [orjson.loads(row) for row in super().frames(times_s, values)]
        own_s, *columns = np.reshape(rows, (-1, 7)).T.tolist()
        keys = [sensor + axis.upper() for sensor in ("acc", "gyr") for axis in AXES]
        buffers = {"acc_time": own_s, "gyr_time": own_s, **dict(zip(keys, columns, strict=True))}
        return [orjson.dumps(buffers) + b"\n"]

    def sample(self, time_s: float, acc: Floats, gyr: Floats) -> list[bytes]:
        return [orjson.dumps([time_s, *acc.tolist(), *np.radians(gyr).tolist()])]


class Described(Encoder):
    """For an LSL outlet, which sends the numbers itself."""

    def frames(self, times_s: Floats, values: Floats) -> list[bytes]:
        packet = {"labels": self.names, "units": list(map(_unit, self.channels))}
        return [
            orjson.dumps(packet | {"times_s": times_s.tolist(), "values": values.tolist()}) + b"\n"
        ]


def _unit(channel: Channel) -> str:
    is_angle = channel.quantity.endswith("angle")
    return "N" if channel.in_newtons else _UNITS.get(channel.role, "deg" if is_angle else "mm")


MESSAGES: dict[str, type[Encoder]] = {"osc": Osc, "dot": Dot, "phyphox": Phyphox}
