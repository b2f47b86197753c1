"""Training walks made of an insole's pads: all of them summed, single ones, and pairs.

A pad's contact begins and ends when that pad takes and loses its load, which a lab's labels of the
whole foot do not say. So these walks are model-labelled from their own force. Nothing is tested on
those labels.

What cheap sensors would have read, modelled on a record of real force.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from streamgait.channels import Side, columns_of
from streamgait.recordings.recording import Labels
from streamgait.samples import Block, Floats
from streamgait.training.data.walks import Walk


def load_of(force: Floats) -> Floats:
    """Force as a share of its range: 0 in a usual swing, and 1 near the peaks of stance."""
    low, high = np.nanpercentile(force, [10, 95])
    load: Floats = (force - low) / max(high - low, 1e-12)
    return load


def divider(load: Floats, dead_band: float, half_load: float) -> Floats:
    """A force-sensing resistor above a fixed one, as a share of the supply voltage.

    It is open up to `dead_band`. Beyond, its resistance falls as 1/F, and equals the fixed one
    after `half_load` more. The smaller that is, the squarer the signal.
    """
    pressed = np.maximum(load - dead_band, 0)
    voltage: Floats = pressed / (pressed + half_load)
    return voltage


def counts(voltage: Floats, bits: int) -> Floats:
    """What a converter reads of a share of its supply voltage."""
    reading: Floats = np.round(np.clip(voltage, 0, 1) * (2**bits - 1))
    return reading


def bouncing(closed: Floats, samples: int, rng: np.random.Generator) -> Floats:
    """A switch of 0 and 1 whose contact is random for up to so many samples after each edge."""
    bounced = closed.copy()
    for edge in np.flatnonzero(np.diff(closed)) + 1:
        unsettled = bounced[edge + 1 : edge + 1 + rng.integers(samples + 1)]
        unsettled[:] = rng.integers(2, size=len(unsettled))
    return bounced


EXCERPT_S = 15.0
"""How much of a walk each choice of pads gives, so that a long walk counts no more than a short."""
RANGE_S, SMOOTHING_S = 4.0, 0.1
"""A foot's range is taken over two slow strides, and its swings are found without their noise."""
MIN_SWING_SHARE = 0.15
"""The least share of the time that a walking foot is unloaded. Under that, a pad is faulty."""
GAINS, EDGE_LOADS, EDGE_LOSS = (0.35, 1.0), (0.0, 0.4), 0.8
"""Two pads differ in gain. A small one misses most of a light load, which lies at its edge."""

# Shares of the range.
SWING_LEVEL, STANCE_LEVEL = 0.1, 0.4  # a whole foot's swing goes below the one, its stance above
CONTACT_LEVEL = 0.05  # above the swing: where gaitndd's labels put a contact's start and end
CLEAR_LEVEL = 0.25  # above the swing: a pad that takes less in a stance leaves its contact unknown
MIN_PAD_RANGE = 0.08  # of the whole foot's: a pad that takes less is unplugged, or under the arch


def pad_walks(walks: Iterable[Walk], seed: int) -> list[Walk]:
    """Several walks for each foot. Its pads must be in order, from the heel to the toe."""
    rng = np.random.default_rng(seed)
    feet: list[tuple[Walk, Side]] = [(walk, side) for walk in walks for side in ("left", "right")]
    return [part for walk, side in feet for part in _walks_of_foot(walk, side, rng)]


def _walks_of_foot(walk: Walk, side: Side, rng: np.random.Generator) -> Iterator[Walk]:
    block = Block.join(list(walk.blocks))
    assert block.times_s is not None
    pads = block.values[:, columns_of(walk.channels, side, "force")]
    rate_hz = 1 / float(np.median(np.diff(block.times_s)))
    rows = min(round(EXCERPT_S * rate_hz), len(pads))
    whole = pads.sum(axis=1)
    working = [pad for pad in pads.T if _range(pad) > MIN_PAD_RANGE * _range(whole)]
    pair = _small_pad(working[0], rng) + _small_pad(working[-1], rng)
    for force in (whole, working[0], working[rng.integers(len(working)) or -1], pair):
        start = int(rng.integers(len(pads) - rows + 1))
        own = slice(start, start + rows)
        labels = _contacts(force[own], _mid_swings(whole[own], rate_hz), rate_hz)
        blocks = [Block(["force"], force[own], np.arange(rows) / rate_hz)]
        yield replace(walk, blocks=blocks, labels=labels)


def _small_pad(force: Floats, rng: np.random.Generator) -> Floats:
    """What a smaller pad would read. A pair of those all but unloads in mid-stance."""
    load = load_of(force)
    edge = rng.uniform(*EDGE_LOADS)
    return np.asarray(rng.uniform(*GAINS) * (load - EDGE_LOSS * np.minimum(load, edge)))


def _range(force: Floats) -> float:
    return float(np.ptp(np.percentile(force, [5, 98])))


def _mid_swings(whole: Floats, rate_hz: float) -> list[int]:
    """The row in the middle of each of the whole foot's swings."""
    smooth, size = uniform_filter1d(whole, round(SMOOTHING_S * rate_hz)), round(RANGE_S * rate_hz)
    low = minimum_filter1d(smooth, size)
    level = (smooth - low) / np.maximum(maximum_filter1d(smooth, size) - low, _range(whole) / 2)
    unloaded = np.flatnonzero(level < SWING_LEVEL)
    if len(unloaded) < MIN_SWING_SHARE * len(whole):
        return []
    stance = np.cumsum(level > STANCE_LEVEL)[unloaded]
    swings = np.split(unloaded, np.flatnonzero(np.diff(stance)) + 1)
    return [int(swing[len(swing) // 2]) for swing in swings]


def _contacts(force: Floats, mid_swings: list[int], rate_hz: float) -> Labels:
    """One contact between each two swings, from where the force leaves the one to the other."""
    labels, extent = Labels(), _range(force)
    for start, stop in pairwise(mid_swings):
        stance = force[start : stop + 1]
        rise, fall = (stance - stance[0]) / extent, (stance[::-1] - stance[-1]) / extent
        if min(rise.max(), fall.max()) < CLEAR_LEVEL:
            labels.left_out.append((start / rate_hz, stop / rate_hz))
            continue
        labels.add("heel_strike", None, (start + max(_crossing(rise), _last_dip(rise))) / rate_hz)
        labels.add("toe_off", None, (stop - _crossing(fall)) / rate_hz)
    return labels


def _crossing(rise: Floats) -> float:
    """The row at which a rise from 0 last passes CONTACT_LEVEL before it reaches CLEAR_LEVEL."""
    row = np.flatnonzero(rise[: np.argmax(rise >= CLEAR_LEVEL)] < CONTACT_LEVEL)[-1]
    return float(row + (CONTACT_LEVEL - rise[row]) / (rise[row + 1] - rise[row]))


def _last_dip(rise: Floats) -> int:
    """The row from which a rise grows without a pause to CLEAR_LEVEL.

    Of a rise in two stages, gaitndd's labels mark the second, and one network must learn both sets.
    """
    head = rise[: np.argmax(rise >= CLEAR_LEVEL) + 1]
    return int(np.flatnonzero(np.diff(head, prepend=np.inf) <= 0)[-1])
