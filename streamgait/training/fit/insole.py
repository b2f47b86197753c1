"""Trains the two insole detectors: `insole`, on augmented walks, and `pant2014`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.svm import SVC

from streamgait._util.progress import Progress
from streamgait.detectors.insole.detector import MAX_DELAY_S, InsoleDetector
from streamgait.detectors.insole.features import RATE_HZ
from streamgait.detectors.papers import pant2014
from streamgait.errors import DataError
from streamgait.models import Model
from streamgait.samples import Floats, Integers
from streamgait.training.augment.force import adc_counts, divider, load_of, with_bounce
from streamgait.training.data.walks import Walk
from streamgait.training.fit.perceptron import (
    Clip,
    clips_of,
    coarsened,
    draw_examples,
    fit_onset_network,
    resample,
)

HIDDEN, ROUNDS, EXAMPLES = (64, 64), 20, 600_000
CHEAP_SHARE = 0.5
"""The share of clips that each round also passes through a cheap sensor. A larger share would slow
the detector's decisions on plain force."""
CHEAP_RATES_HZ = (10, 12.5, 15, 20, 25, 50, 50, 100, 100, 300)
SWITCH_SHARE, DIVIDER_SHARE = 0.1, 0.55
"""The shares of the cheap sensors that are switches and dividers. The rest are linear and slow."""
HALTING_SHARE, IRREGULAR_SHARE = 0.5, 0.2
"""The share of clips that each round also makes halting, and the share of their strides that become
irregular."""
RAISED_FLOORS, LOWERED_CEILINGS = (0.1, 0.55), (0.45, 0.8)
"""The force in a swing that only half unloads, and in a light stance, as shares of the range."""
SLOW_SWINGS, PAUSES_S = (1.3, 2.2), (0.5, 4.0)
"""The range of the factor by which a slow swing is longer, and of the length of a pause."""
EDGE_REACH = round(0.3 * RATE_HZ)
"""The farthest that a switch's edge may lie from its event, in samples."""
PULSE_HALF_WIDTH = 40
"""The constant c of Pant and Krishnan, in samples."""
PANT_C, PANT_GAMMA, PANT_EXAMPLES = 10.0, 0.5, 14_000


def fit_insole(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    rng = np.random.default_rng(seed)
    clips = clips_of(walks, InsoleDetector, RATE_HZ)

    def draw() -> tuple[Floats, Integers]:
        varied = [_other_hardware(clip, rng) for clip in clips]
        cheap = [_cheap_hardware(clip, rng) for clip in clips if rng.random() < CHEAP_SHARE]
        halting = [_halting(clip, rng) for clip in clips if rng.random() < HALTING_SHARE]
        idle = _not_walking(sum(int(clip.known.sum()) for clip in clips) // 2, rng)
        # The recorded clips count twice, or the cheap sensors' vaguer onsets would blur theirs.
        mixed = [*clips, *clips, *varied, *cheap, *halting, *idle]
        return draw_examples(mixed, InsoleDetector, EXAMPLES, rng)

    return Model(
        "insole",
        "insole",
        "insole",
        InsoleDetector.inputs,
        RATE_HZ,
        max_delay_s=MAX_DELAY_S,
        description="heel strike and toe off from force, fast enough for feedback",
        arrays=fit_onset_network(draw, InsoleDetector.ages, HIDDEN, ROUNDS, seed, progress),
    )


def _other_hardware(clip: Clip, rng: np.random.Generator) -> Clip:
    """The walk at another pace, through a sensor of another response, rate and noise."""
    clip = clip.stretched(float(np.exp(rng.triangular(-0.35, 0, 0.85))))
    level = load_of(clip.signal)
    level = level + rng.uniform(0, 2.5) * np.maximum(level, 0) ** 2
    level += rng.normal(0, 0.02 * rng.random() ** 2, level.shape)
    if rng.random() < 0.3:
        level = np.maximum(level, rng.uniform(0, 0.06))  # a dead band, as around 0 N
    return clip.with_signal(coarsened(level, rng.choice([1, 1.5, 3, 3, 6]), rng))


def _halting(clip: Clip, rng: np.random.Generator) -> Clip:
    """The walk with pauses, light steps, and swings in which the foot only half unloads."""
    level, rows = load_of(clip.signal)[:, 0], np.arange(len(clip.signal))
    lifts = clip.toe_offs[(clip.toe_offs > 0) & (clip.toe_offs < len(level))]
    lands = np.append(clip.strikes, np.inf)[np.searchsorted(clip.strikes, lifts)]
    swings = (lifts + lands)[lands < len(level)] / 2
    if len(swings) < 2:
        return clip
    stances = (swings[1:] + swings[:-1]) / 2

    def now_and_then(at: Floats, usual: float, irregular: tuple[float, float]) -> Floats:
        is_irregular = rng.random(len(at)) < IRREGULAR_SHARE
        values = np.where(is_irregular, rng.uniform(*irregular, len(at)), usual)
        return np.asarray(values[np.searchsorted((at[1:] + at[:-1]) / 2, rows)])

    floor = gaussian_filter1d(now_and_then(swings, 0, RAISED_FLOORS), 0.05 * RATE_HZ)
    ceiling = gaussian_filter1d(now_and_then(stances, 1, LOWERED_CEILINGS), 0.05 * RATE_HZ)
    # `lasts` is each sample's new duration. A pause lengthens the middle of a stance.
    lasts = gaussian_filter1d(now_and_then(swings, 1, SLOW_SWINGS), 0.05 * RATE_HZ)
    for at in stances[rng.random(len(stances)) < IRREGULAR_SHARE / 2].astype(int):
        lasts[at - 10 : at + 10] += rng.uniform(*PAUSES_S) * RATE_HZ / 20
    times = np.cumsum(lasts)
    source = np.interp(np.arange(times[-1]), times, rows)
    signal = resample((floor + level * np.maximum(ceiling - floor, 0.3))[:, None], source)
    strikes, toe_offs = (np.interp(at, rows, times) for at in (clip.strikes, clip.toe_offs))
    return Clip(signal, strikes, toe_offs, clip.known[source.astype(int)])


def _cheap_hardware(clip: Clip, rng: np.random.Generator) -> Clip:
    """The walk at another pace, through a switch, a saturating divider or a slow converter."""
    clip = clip.stretched(float(np.exp(rng.triangular(-0.45, -0.1, 0.6))))
    load, kind = load_of(clip.signal), rng.random()
    rate_hz = rng.choice(CHEAP_RATES_HZ)
    if kind < SWITCH_SHARE:
        # A clean switch never reaches the network, so this one is read with a converter's noise.
        closed = (load[:, 0] > rng.uniform(0.1, 0.5)).astype(float)
        clip = _labelled_at_edges(clip, closed)
        voltage = 0.05 + 0.9 * with_bounce(closed, rng.choice([0, 3, 6]), rng)[:, None]
    elif kind < SWITCH_SHARE + DIVIDER_SHARE:
        voltage = divider(load, rng.uniform(0.02, 0.12), 10 ** rng.uniform(-1.6, -0.2))
    else:
        voltage, rate_hz = 0.1 + 0.7 * load, rng.uniform(9, 25)
    voltage = voltage + rng.normal(0, 0.01 * rng.random() ** 2, voltage.shape)
    reading = adc_counts(voltage, int(rng.integers(8, 13)))
    return clip.with_signal(coarsened(reading, RATE_HZ / rate_hz, rng))


def _labelled_at_edges(clip: Clip, closed: Floats) -> Clip:
    """Move each label to the switch's nearest edge. Around a label with none, nothing is known."""
    known, moved = clip.known.copy(), []
    for events, direction in ((clip.strikes, 1), (clip.toe_offs, -1)):
        edges = np.append(np.flatnonzero(np.diff(closed) == direction) + 0.5, np.inf)
        nearest = edges[np.abs(edges - events[:, None]).argmin(axis=1)]
        near = np.abs(nearest - events) < EDGE_REACH
        for lost in events[~near].astype(int):
            known[max(lost - EDGE_REACH, 0) : max(lost + EDGE_REACH, 0)] = False
        moved.append(nearest[near])
    return Clip(clip.signal, moved[0], moved[1], known)


def _not_walking(samples: int, rng: np.random.Generator) -> Iterator[Clip]:
    """Clips of sway and coloured noise, which the detector's running range scales to full size."""
    times_s = np.arange(round(10 * RATE_HZ)) / RATE_HZ
    for _ in range(samples // len(times_s) + 1):
        signal = rng.normal(size=len(times_s))
        pole = np.exp(-2 * np.pi * 10 ** rng.uniform(-0.7, 1.2) / RATE_HZ)
        for _ in range(rng.integers(1, 4)):
            signal = lfilter([1 - pole], [1, -pole], signal)
        signal /= signal.std()
        if rng.random() < 0.3:
            signal *= 0.5 * rng.random() ** 2
            signal += np.sin(2 * np.pi * rng.uniform(0.1, 1.5) * times_s + rng.uniform(0, 7))
        signal += rng.normal(0, 0.2 * rng.random() ** 3, len(signal))
        step = rng.choice([1, 3, 6])
        signal = signal[::step]
        if rng.random() < 0.3:  # a signal that spans only a few counts of the converter
            signal = np.round(signal * rng.uniform(0.3, 3) + rng.random())
        clip = Clip.idle(resample(signal[:, None], np.arange(len(times_s)) / step))
        rising = clip.signal[:, 0] > np.roll(clip.signal[:, 0], 12)
        yield replace(clip, known=rising | (rng.random(len(rising)) < 0.3))


def pant_examples(walks: Sequence[Walk], seed: int) -> tuple[Floats, Integers]:
    """Windows centred within the paper's c of a strike, and as many that are not."""
    rng = np.random.default_rng(seed)
    clips = clips_of(walks, InsoleDetector, RATE_HZ)
    features, targets = [], []
    for clip in clips:
        centres = np.arange(pant2014.HALF_WINDOW, len(clip.signal) - pant2014.HALF_WINDOW)
        centres = centres[clip.known[centres]]
        reach = np.arange(-PULSE_HALF_WIDTH, PULSE_HALF_WIDTH + 1)
        near = np.isin(centres, np.round(clip.strikes)[:, None] + reach)
        count = min(PANT_EXAMPLES // (2 * len(clips)) + 1, near.sum(), (~near).sum())
        picks = [rng.choice(np.flatnonzero(kind), count, replace=False) for kind in (near, ~near)]
        chosen = np.sort(np.concatenate(picks))
        ends = centres[chosen] + pant2014.HALF_WINDOW
        features.append(pant2014.PantDetector.features(clip.signal, ends))
        targets.append(near[chosen].astype(int))
    if not sum(map(len, targets)):
        raise DataError("too few heel_strike labels within the recordings to train this method")
    return np.concatenate(features), np.concatenate(targets)


def fit_pant2014(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    machine = SVC(C=PANT_C, gamma=PANT_GAMMA).fit(*pant_examples(walks, seed))
    progress(1.0)
    return pant_model(machine)


def pant_model(machine: SVC) -> Model:
    """Convert a fitted support vector machine to a `pant2014` model."""
    return Model(
        "pant2014",
        "pant2014",
        "insole",
        pant2014.PantDetector.inputs,
        RATE_HZ,
        max_delay_s=round(pant2014.MAX_DELAY_S, 2),
        description="heel strike from force, by the method of Pant and Krishnan (2014)",
        parameters={"C": machine.C, "gamma": machine.gamma, "intercept": machine.intercept_.item()},
        arrays={
            "support_vectors": machine.support_vectors_.astype(np.float32),
            "coefficients": machine.dual_coef_[0].astype(np.float32),
        },
    )
