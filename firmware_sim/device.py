"""A simulated device: it samples, rounds, packs, and goes wrong in seeded ways."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_sim.encoders import Encoder
from streamgait.channels import Channel, parse_channel
from streamgait.samples import Block, Floats

OUTAGE_S = 1.0
"""How long a reboot or a disconnection lasts."""
_FULL_SCALE = {"acc": 160.0, "gyr": 2000.0}

Transmission = tuple[float, bytes | None]
"""When to send, in the walker's time, and what. None means pulling the plug."""


@dataclass(frozen=True)
class Faults:
    """Shares are of frames for `loss` and `corrupt`, and of packets for the next two."""

    loss: float = 0.0
    corrupt: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    jitter_s: float = 0.0
    drift_ppm: float = 0.0
    reboot_every_s: float = math.inf
    disconnect_every_s: float = math.inf


@dataclass
class Device:
    name: str
    encoder: type[Encoder]
    packet_s: float = 0.02
    adc_bits: int | None = None
    faults: Faults = Faults()
    seed: int = 0

    def transmissions(self, blocks: Iterable[Block]) -> Iterator[Transmission]:
        faults, rng = self.faults, np.random.default_rng(self.seed)
        sent_s, plugged, postponed = 0.0, True, b""
        for encoder, times_s, values in self._packets(blocks):
            now_s = float(times_s[-1])
            sent_s = max(
                sent_s, now_s + (rng.exponential(faults.jitter_s) if faults.jitter_s else 0)
            )
            was_plugged, plugged = plugged, not _is_out(now_s, faults.disconnect_every_s)
            if was_plugged and not plugged:
                yield sent_s, None
            if (
                not plugged
                or _is_out(float(times_s[0]), faults.reboot_every_s)
                or _is_out(now_s, faults.reboot_every_s)
            ):
                continue
            clock_s = times_s * (1 + faults.drift_ppm / 1e6)
            if now_s > faults.reboot_every_s:
                clock_s -= now_s // faults.reboot_every_s * faults.reboot_every_s + OUTAGE_S
            data = b"".join(
                self._spoilt(frame, rng) for frame in encoder.frames(clock_s.clip(0), values)
            )
            if faults.reorder and not postponed and rng.random() < faults.reorder:
                postponed = data
                continue
            twin = data if faults.duplicate and rng.random() < faults.duplicate else b""
            yield from ((sent_s, part) for part in (data, postponed, twin) if part)
            postponed = b""

    def _spoilt(self, frame: bytes, rng: np.random.Generator) -> bytes:
        if self.faults.loss and rng.random() < self.faults.loss:
            return b""
        if self.faults.corrupt and rng.random() < self.faults.corrupt:
            at = int(rng.integers(len(frame)))
            return frame[:at] + bytes([frame[at] ^ int(rng.integers(1, 256))]) + frame[at + 1 :]
        return frame

    def _packets(self, blocks: Iterable[Block]) -> Iterator[tuple[Encoder, Floats, Floats]]:
        encoders: dict[tuple[str, ...], Encoder] = {}
        origin_s = None
        for block in blocks:
            assert block.times_s is not None
            origin_s = block.times_s[0] if origin_s is None else origin_s
            channels = [parse_channel(name) for name in block.channels]
            times_s, values = block.times_s - origin_s, block.values * [c.gain for c in channels]
            if block.channels not in encoders:
                working = [replace(c, unit="N" * c.in_newtons) for c in channels]
                encoders[block.channels] = self.encoder(
                    self.name, working, self._steps(channels, values)
                )
            encoder = encoders[block.channels]
            if encoder.steps is not None:
                values = (values / encoder.steps).round() * encoder.steps
            cuts = (np.flatnonzero(np.diff((times_s + 1e-9) // self.packet_s)) + 1).tolist()
            for start, stop in zip([0, *cuts], [*cuts, len(times_s)], strict=True):
                yield encoder, times_s[start:stop], values[start:stop]

    def _steps(self, channels: list[Channel], values: Floats) -> Floats | None:
        """IMUs have their usual ranges. Anything else gets twice what its first samples need."""
        if not self.adc_bits:
            return None
        largest = np.nan_to_num(np.abs(values)).max(axis=0)
        scales = [
            _FULL_SCALE.get(c.role, 2 * size or 1.0)
            for c, size in zip(channels, largest, strict=True)
        ]
        return np.array([scale / 2 ** (self.adc_bits - 1) for scale in scales])


def _is_out(time_s: float, every_s: float) -> bool:
    return time_s >= every_s and time_s % every_s < OUTAGE_S
