"""Augmentation of force signals: models of cheap sensors, and walks made from an insole's pads.

`divider`, `adc_counts` and `with_bounce` compute what cheap hardware would have read of a recorded
force.

`pad_walks` makes training walks from the sum of an insole's pads, from single pads and from pairs.
A pad's contact begins and ends when that pad takes and loses its load, which a lab's labels of the
whole foot do not tell. So these walks get pseudo-labels from their own force. Nothing is tested on
those labels.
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

EXCERPT_S = 15.0
"""The length of each walk made from pads, so that a long recording counts no more than
a short one."""
RANGE_S, SMOOTHING_S = 4.0, 0.1
"""The window for a foot's range of force, which holds two slow strides, and the smoothing that
removes noise before swings are looked for."""
MIN_SWING_SHARE = 0.15
"""A walking foot is unloaded for at least this share of the time. With less, a pad is faulty."""
GAINS, EDGE_LOADS, EDGE_LOSS = (0.35, 1.0), (0.0, 0.4), 0.8
"""The model of a small pad: its range of gains, the range of light loads that lie at its edge, and
the share of such a load that it misses."""

SWING_LEVEL, STANCE_LEVEL = 0.1, 0.4
"""As shares of its range, a whole foot's force falls below the first in swing, and rises above the
second in stance."""
CONTACT_LEVEL = 0.05
"""A contact starts and ends this share of the range above the swing's force, as gaitndd's labels
do."""
CLEAR_LEVEL = 0.25
"""If a pad's force rises by less than this share of its range in a stance, its
contact is unknown."""
MIN_PAD_RANGE = 0.08
"""A pad with less than this share of the whole foot's range is unplugged, or under the arch."""


def load_of(force: Floats) -> Floats:
    """Force as a share of its range: 0 in a usual swing, and 1 near the peaks of stance."""
    low, high = np.nanpercentile(force, [10, 95])
    load: Floats = (force - low) / max(high - low, 1e-12)
    return load


def divider(load: Floats, dead_band: float, half_load: float) -> Floats:
    """The output of a force-sensing resistor in a voltage divider, as a share of the supply.

    The sensor is an open circuit up to a load of `dead_band`. Beyond that, its resistance falls as
    1/F, and equals the fixed resistor's after `half_load` more. The smaller `half_load` is, the
    more the signal resembles a square wave.
    """
    pressed = np.maximum(load - dead_band, 0)
    voltage: Floats = pressed / (pressed + half_load)
    return voltage


def adc_counts(voltage: Floats, bits: int) -> Floats:
    """What an analogue-to-digital converter reads of a voltage, given as a share of its supply."""
    reading: Floats = np.round(np.clip(voltage, 0, 1) * (2**bits - 1))
    return reading


def with_bounce(closed: Floats, samples: int, rng: np.random.Generator) -> Floats:
    """Add contact bounce to a switch's 0s and 1s: up to `samples` random values after each edge."""
    bounced = closed.copy()
    for edge in np.flatnonzero(np.diff(closed)) + 1:
        unsettled = bounced[edge + 1 : edge + 1 + rng.integers(samples + 1)]
        unsettled[:] = rng.integers(2, size=len(unsettled))
    return bounced


def pad_walks(walks: Iterable[Walk], seed: int) -> list[Walk]:
    """Four walks for each foot: all its pads summed, the rearmost, one other, and a pair.

    A foot's pads must be in order, from the heel to the toe.
    """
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
    """What a smaller pad would read. A pair of such pads is almost unloaded in mid-stance."""
    load = load_of(force)
    edge = rng.uniform(*EDGE_LOADS)
    return np.asarray(rng.uniform(*GAINS) * (load - EDGE_LOSS * np.minimum(load, edge)))


def _range(force: Floats) -> float:
    return float(np.ptp(np.percentile(force, [5, 98])))


def _mid_swings(whole: Floats, rate_hz: float) -> list[int]:
    """The row in the middle of each swing, found in the force of the whole foot."""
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
    """Label one contact between each two swings, where the force rises and where it falls again."""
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

    Where force rises in two stages, gaitndd's labels mark the second. These labels do the same,
    since one network must learn from both.
    """
    head = rise[: np.argmax(rise >= CLEAR_LEVEL) + 1]
    return int(np.flatnonzero(np.diff(head, prepend=np.inf) <= 0)[-1])
