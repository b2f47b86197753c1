"""Pseudo-labels: labels made by a model or a rule, for recordings with none or only rough ones.

They serve for training only. Nothing is tested on them.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from streamgait.analysis.settings import Analysis
from streamgait.channels import SIDES, Side, vector
from streamgait.detectors.imu.detector import ImuDetector
from streamgait.events import Event
from streamgait.kernels.vectors import RATE_HZ
from streamgait.recordings.recording import LABEL_TYPES, Labels, Span
from streamgait.samples import Floats
from streamgait.training.data.examples import Mask
from streamgait.training.data.walks import Walk

FOOT_SCATTER_S, SWING_SCATTER_S = 0.012, {"shank": 0.025, "thigh": 0.05}
"""How far pseudo-labels lie from the true events: those of `by_feet`, and those of `by_swing`."""
SWING_S = (0.15, 1.3)
"""The shortest and longest swing. A toe off and a strike with another distance are not trusted."""
PUSH_OFF_S, LOADING_S = 0.45, 0.3
"""How long a foot turns before its toe off, and after its strike."""
MOVING_DEG_S, DOUBT_S = 60.0, 0.3
"""A foot that turns faster than this outside a detected step may have taken a step that was missed.
For DOUBT_S before and after, the labels count as unknown."""
SAME_EVENT_S = 0.3
"""Two labels of one kind and side that lie closer than this are the same event."""
MIN_SWING_DEG = {"shank": 22.0, "thigh": 12.0}
"""The smallest forward rotation that counts as a swing."""
DOUBTFUL_SWING = 0.45
"""A forward rotation of more than this share of MIN_SWING_DEG may be a short step."""
LIFT_S, LIFT_LAG_S, LANDING_LAG_S = 0.25, 0.043, 0.025
"""For a shank, toe off is LIFT_LAG_S after the fastest backward rotation in the LIFT_S before a
swing, and the strike is LANDING_LAG_S after the swing's end. The lags align these events with those
of a foot sensor."""
IMPACT_S, IMPACT_LAG_S = (-0.15, 0.25), 0.035
"""For a thigh, the sharpest jolt is looked for in IMPACT_S around the end of a swing. The strike is
IMPACT_LAG_S before that jolt."""
JOLT_SAMPLES, MIN_CORRELATION, MISMATCH_STEPS = (-20, 35), 0.3, 4
"""In JOLT_SAMPLES around a strike, the trunk's acceleration should correlate with that of the
walk's first strikes by more than MIN_CORRELATION. If it fails to in all but one of MISMATCH_STEPS
steps in a row, the signal and the labels are out of sync."""


def by_feet(walks: Sequence[Walk], model: str) -> list[Walk]:
    """Label every sensor of a trial with the events that `model` detects on the trial's feet.

    A walk's own labels are kept where it has any, unless they are rougher than the model's. A walk
    that ends up with neither is left out.
    """
    pseudo: dict[object, Labels] = defaultdict(lambda: Labels(spans={}, scatter_s=FOOT_SCATTER_S))
    for walk in (walk for walk in walks if walk.place == "foot"):
        events = walk.events(model, Analysis(symmetry=False))
        for side, signal in _signals(walk).items():
            _add_swings(pseudo[_trial(walk)], side, _swings(events, side), signal)
    return [
        replace(walk, labels=_merged(walk.labels, pseudo[_trial(walk)]))
        for walk in walks
        if _trial(walk) in pseudo or walk.labels
    ]


def by_markers(walks: Sequence[Walk]) -> list[Walk]:
    """Give the marker model's events to trials without labels, or labelled only on force plates."""
    labelled = []
    for walk in walks:
        found = Labels()
        for event in walk.events("markers", Analysis(symmetry=False)):
            if event.type in LABEL_TYPES:
                found.add(event.type, event.side, event.time_s)
        labels = found if walk.labels.partial or not walk.labels else walk.labels
        labelled.append(replace(walk, labels=labels))
    return labelled


def by_swing(walks: Sequence[Walk]) -> list[Walk]:
    """Label walks of a shank or thigh sensor alone: each large forward rotation is a swing.

    Forwards is the direction of the fastest rotations, over all of a person's walks.
    """
    signals = [_signals(walk) for walk in walks]
    rates: dict[tuple[str, Side], list[Floats]] = defaultdict(list)
    for walk, own in zip(walks, signals, strict=True):
        for side, signal in own.items():
            rates[walk.person, side].append(signal[:, 3:])
    axes = {key: _forward_axis(own) for key, own in rates.items()}
    labelled = []
    for walk, own in zip(walks, signals, strict=True):
        labels = Labels(spans={}, scatter_s=SWING_SCATTER_S[walk.place])
        for side, signal in own.items():
            _add_turns(labels, side, walk.place, signal, axes[walk.person, side])
        labelled.append(replace(walk, labels=labels if labels else Labels()))
    return labelled


def in_sync(walk: Walk) -> Walk:
    """A trunk sensor's walk, with its labels cut off where the signal stops matching them.

    That happens where a sensor without time stamps lost packets. From there on, the jolts in its
    signal no longer coincide with the labelled strikes.
    """
    labels, signal = walk.labels, _signals(walk)[None]
    size = gaussian_filter1d(np.linalg.norm(signal[:, :3], axis=1), 5)
    strikes_s = np.sort(np.concatenate([labels.of(LABEL_TYPES[0], side) for side in SIDES[:2]]))
    strikes_s = strikes_s[labels.covers(LABEL_TYPES[0], "left", strikes_s)]
    rows = (strikes_s[:, None] * RATE_HZ + np.arange(*JOLT_SAMPLES)).astype(int)
    jolts = size[np.clip(rows, 0, len(size) - 1)]
    jolts -= jolts.mean(axis=1, keepdims=True)
    usual = np.median(jolts[: 2 * MISMATCH_STEPS], axis=0)
    limits = MIN_CORRELATION * np.linalg.norm(jolts, axis=1) * np.linalg.norm(usual)
    mismatched = jolts @ usual <= limits
    runs = np.convolve(mismatched, np.ones(MISMATCH_STEPS), "valid") >= MISMATCH_STEPS - 1
    end_s = strikes_s[max(int(runs.argmax()) - 1, 0)] if runs.any() else len(size) / RATE_HZ
    spans = {
        side: [(start_s, min(stop_s, end_s)) for start_s, stop_s in own if start_s < end_s]
        for side, own in (labels.spans or {}).items()
    }
    times_s = {key: [at_s for at_s in own if at_s <= end_s] for key, own in labels.times_s.items()}
    return replace(walk, labels=replace(labels, times_s=times_s, spans=spans))


def as_idle(walks: Iterable[Walk]) -> list[Walk]:
    """Label these walks as having no steps at all."""
    spans: dict[Side, list[Span]] = {side: [(0.0, np.inf)] for side in SIDES}
    return [replace(walk, labels=Labels(spans=spans)) for walk in walks]


def _trial(walk: Walk) -> object:
    """A key that the files of one trial share: the person, and the numbers in the file's name."""
    return walk.person, *map(int, re.findall(r"\d+", walk.name))


def _signals(walk: Walk) -> dict[Side, Floats]:
    inputs = vector("acc", "gyr")
    signals = {side: walk.signal(side, inputs, RATE_HZ, ImuDetector.bridge_s) for side in SIDES}
    return {side: np.nan_to_num(own) for side, own in signals.items() if own is not None}


def _swings(events: Sequence[Event], side: Side) -> list[Span]:
    contacts = [event for event in events if event.side == side and event.type in LABEL_TYPES]
    return [
        (lift.time_s, land.time_s)
        for lift, land in pairwise(contacts)
        if (land.type, lift.type) == LABEL_TYPES
        and SWING_S[0] < land.time_s - lift.time_s < SWING_S[1]
    ]


def _add_swings(labels: Labels, side: Side, swings: list[Span], signal: Floats) -> None:
    """Label these swings. Wherever else the foot moves, the labels count as unknown."""
    moves = gaussian_filter1d(np.linalg.norm(signal[:, 3:], axis=1), 3) > MOVING_DEG_S
    for lift_s, land_s in swings:
        labels.add("toe_off", side, lift_s)
        labels.add("heel_strike", side, land_s)
        moves[_row(lift_s - PUSH_OFF_S) : _row(land_s + LOADING_S)] = False
    _set_known_spans(labels, side, moves)


def _set_known_spans(labels: Labels, side: Side, doubtful: Mask) -> None:
    """Mark a side's labels as known everywhere except within DOUBT_S of a doubtful sample."""
    assert labels.spans is not None
    labels.spans[side] = _spans(~maximum_filter1d(doubtful, _row(2 * DOUBT_S)))


def _row(time_s: float) -> int:
    return max(round(time_s * RATE_HZ), 0)


def _stretches(mask: Mask) -> list[list[int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())


def _spans(known: Mask) -> list[Span]:
    return [(start / RATE_HZ, (stop - 1) / RATE_HZ) for start, stop in _stretches(known)]


def _merged(own: Labels, pseudo: Labels) -> Labels:
    """The authors' labels, with pseudo-labels where they have none.

    If the authors' labels are rougher than the pseudo-labels, only the pseudo-labels are used.
    """
    if not pseudo.spans or not own or own.scatter_s > pseudo.scatter_s:
        return pseudo if pseudo.spans else own
    merged = Labels({key: list(times_s) for key, times_s in own.times_s.items()}, spans={})
    assert merged.spans is not None
    for side, spans in pseudo.spans.items():
        times_s = np.arange(_row(spans[-1][1])) / RATE_HZ
        for kind in LABEL_TYPES:
            found_s, labels_s = pseudo.of(kind, side), np.append(own.of(kind, side), np.inf)
            is_new = np.abs(found_s[:, None] - labels_s).min(axis=1) > SAME_EVENT_S
            for time_s in found_s[is_new & ~own.covers(kind, side, found_s, 0.0)]:
                merged.add(kind, side, time_s)
        known = [labels.covers(LABEL_TYPES[0], side, times_s) for labels in (own, pseudo)]
        merged.spans[side] = _spans(known[0] | known[1])
    return merged


def _forward_axis(rates: list[Floats]) -> Floats:
    """The main axis of rotation, signed so that the fastest rotations are positive."""
    stacked = np.vstack(rates)
    axis: Floats = np.linalg.eigh(stacked.T @ stacked)[1][:, -1]
    # The division weights each walk by its angular rate, and not by the cube of that.
    skew = sum(((own @ axis) ** 3).mean() / ((own @ axis) ** 2).mean() for own in rates)
    return axis if skew > 0 else -axis


def _add_turns(labels: Labels, side: Side, place: str, signal: Floats, axis: Floats) -> None:
    """Label each large forward rotation about `axis` as a swing. A thigh gets only strikes."""
    rate = gaussian_filter1d(signal[:, 3:] @ axis, 1.5)
    jolts = gaussian_filter1d(np.linalg.norm(np.gradient(signal[:, :3], axis=0), axis=1), 1)
    doubtful = np.zeros(len(rate), bool)
    for start, stop in _stretches(rate > 0.05 * np.percentile(rate, 99)):
        share = rate[start:stop].sum() / RATE_HZ / MIN_SWING_DEG[place]
        first, last = (_row(stop / RATE_HZ + shift_s) for shift_s in IMPACT_S)
        is_swing = share >= 1 and start > 0 and stop - start < SWING_S[1] * RATE_HZ
        if is_swing and place == "shank":
            before = _row(start / RATE_HZ - LIFT_S)
            fastest = before + rate[before:start].argmin()
            labels.add("toe_off", side, fastest / RATE_HZ + LIFT_LAG_S)
            labels.add("heel_strike", side, stop / RATE_HZ + LANDING_LAG_S)
        elif is_swing and last < len(rate):
            sharpest = first + jolts[first:last].argmax()
            labels.add("heel_strike", side, sharpest / RATE_HZ - IMPACT_LAG_S)
        elif share > DOUBTFUL_SWING:
            doubtful[start:stop] = True
    _set_known_spans(labels, side, doubtful)
