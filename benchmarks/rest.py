"""Puts a rest before a real walk, with the levels and the noise of that walk's own sensors."""

import numpy as np

from streamgait import Block
from streamgait.channels import GRAVITY_M_S2, parse_channel
from streamgait.samples import Floats

REST_S = 20.0
CALM_S = 0.2
"""A foot lies flat, or swings unloaded, for at least this long."""
START_WITHIN_S = 1.5
"""The walk is entered at its calmest moment within this time, which is about a stride."""
SETTING_OFF_S = 0.5
"""The rest eases into that moment over this time, as a walker shifts their weight."""
SWAY, SWAY_HZ = 0.05, (0.11, 0.27, 0.43)
"""Standing moves about this share of a sensor's load, at such frequencies."""
MAX_NOISE = {"acc": 0.1, "gyr": 1.0}
"""In m/s2 and deg/s, about what a standing person's IMU shows. A leg that never stops, sampled
slowly, has no calm samples, and its motion would else pass for noise."""


def postures_for(walk: Block) -> tuple[str, ...]:
    """A force sensor may bear a standing person, or no load. Other sensors only stand."""
    only_force = all(parse_channel(name).role == "force" for name in walk.channels)
    return ("standing", "unloaded") if only_force else ("standing",)


def with_rest_before(walk: Block, posture: str, rng: np.random.Generator) -> Block:
    assert walk.times_s is not None
    period_s = float(np.median(np.diff(walk.times_s)))
    width = max(round(CALM_S / period_s), 4)
    start = _calmest_start(walk.values, width, round(START_WITHIN_S / period_s))
    times_s = np.arange(-round(REST_S / period_s), 0) * period_s
    eased = np.sin(np.pi / 2 * np.clip(1 + times_s / SETTING_OFF_S, 0, 1))[:, None] ** 2
    rest = np.empty((len(times_s), len(walk.channels)))
    channels = [parse_channel(name) for name in walk.channels]
    for side, role in dict.fromkeys((channel.side, channel.role) for channel in channels):
        own = [at for at, c in enumerate(channels) if (c.side, c.role) == (side, role)]
        values, first = walk.values[:, own], walk.values[start, own]
        gain = abs(channels[own[0]].gain)
        level = _level(role, posture, values, first, gain)
        if (role, posture) == ("force", "standing"):
            phases = 2 * np.pi * (np.outer(times_s, SWAY_HZ) + rng.random(len(SWAY_HZ)))
            level = level + SWAY * np.outer(np.sin(phases).sum(axis=1), level - _floor(values))
        spread = np.minimum(_noise(values, width), MAX_NOISE.get(role, np.inf) / gain)
        noise = spread * rng.normal(size=(len(times_s), len(own)))
        rest[:, own] = level + eased * (first - level) + noise
    counts = (np.nan_to_num(walk.values) % 1 == 0).all(axis=0)
    rest[:, counts] = rest[:, counts].round()
    later_s = walk.times_s[start:] - walk.times_s[start]
    joined_s = np.concatenate([times_s, later_s]) - times_s[0]
    return Block(walk.channels, np.vstack([rest, walk.values[start:]]), joined_s)


def _calmest_start(values: Floats, width: int, within: int) -> int:
    """The row around which the channels change least, soon after most of them are first valid."""
    valid = np.isfinite(values).sum(axis=1)
    first = int(valid.argmax())
    head = values[first : first + within]
    spread = np.nan_to_num(values).std(axis=0) + 1e-12
    steps = np.nan_to_num(np.abs(np.diff(head, axis=0)) / spread).sum(axis=1)
    unrest = np.convolve(np.pad(steps, width // 2, "edge"), np.ones(width), "valid")[: len(steps)]
    return first + int(
        np.where(valid[first:][: len(steps)] == valid[first], unrest, np.inf).argmin()
    )


def _level(role: str, posture: str, values: Floats, first: Floats, gain: float) -> Floats:
    if role == "force":  # Over whole strides, a foot bears on average what it does in standing.
        return _floor(values) if posture == "unloaded" else np.nanmean(values, axis=0)
    if role == "acc":
        mean: Floats = np.nanmean(values, axis=0)
        return mean * GRAVITY_M_S2 / gain / float(np.linalg.norm(mean))
    return np.zeros_like(first) if role == "gyr" else first


def _floor(values: Floats) -> Floats:
    floor: Floats = np.nanpercentile(values, 10, axis=0)
    return floor


def _noise(values: Floats, width: int) -> Floats:
    """Each column's standard deviation about a smooth curve, in the calmest tenth of the walk.

    It is 0 for a force sensor that reads one value whenever it is unloaded.
    """
    rough = np.diff(values, 2, axis=0) / np.sqrt(6)
    spreads = rough[: len(rough) // width * width].reshape(-1, width, values.shape[1]).std(axis=1)
    calm: Floats = np.sort(spreads, axis=0)[np.isfinite(spreads).all(axis=1).sum() // 10]
    return calm
