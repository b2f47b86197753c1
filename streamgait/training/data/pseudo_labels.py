"""Model-made labels for recordings with none, or only rough ones. Nothing is tested on them."""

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
from streamgait.recordings.recording import KINDS, Labels, Span
from streamgait.samples import Floats
from streamgait.training.data.examples import Mask
from streamgait.training.data.walks import Walk

FOOT_SCATTER_S, SWING_SCATTER_S = 0.012, {"shank": 0.025, "thigh": 0.05}
SWING_S = (0.15, 1.3)
"""From a toe off to its strike. A pair that lies otherwise is not trusted."""
PUSH_OFF_S, LOADING_S = 0.45, 0.3
"""How long a foot turns before its toe off, and after its strike."""
MOVING_DEG_S, DOUBT_S = 60.0, 0.3
"""A foot that turns faster at any other time may have taken a step, within so long."""
SAME_EVENT_S = 0.3  # Two labels of one kind and side that lie closer are one event.
MIN_SWING_DEG = {"shank": 22.0, "thigh": 12.0}
DOUBTFUL_SWING = 0.45
"""A forward turn of over this share of the least swing may be a short step."""
LIFT_S, LIFT_LAG_S, LANDING_LAG_S = 0.25, 0.043, 0.025
"""A shank's toe off follows its fastest backward turn within the first before a forward one, and
its strike the end of that. The lags are those to a foot sensor's events."""
IMPACT_S, IMPACT_LAG_S = (-0.15, 0.25), 0.035
"""Around the end of a thigh's forward turn, the sharpest jolt comes so long after the strike."""
JOLT_SAMPLES, MIN_CORRELATION, MISMATCH_STEPS = (-20, 35), 0.3, 4
"""Around a strike, the trunk's jolt correlates with its first ones by more than the second. If all
but one of so many in a row do not, the clocks have parted."""


def by_feet(walks: Sequence[Walk], model: str) -> list[Walk]:
    """A model's events on the feet label every sensor of the same trial, where its own do not."""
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
    """Trials that are labelled only on force plates get the marker model's events around them."""
    labelled = []
    for walk in walks:
        found = Labels()
        for event in walk.events("markers", Analysis(symmetry=False)):
            if event.type in KINDS:
                found.add(event.type, event.side, event.time_s)
        labelled.append(
            replace(walk, labels=found if walk.labels.partial or not walk.labels else walk.labels)
        )
    return labelled


def by_swing(walks: Sequence[Walk]) -> list[Walk]:
    """A shank or thigh alone: each large forward turn is a swing.

    Forwards is the way of the fastest turns, over all of a person's walks.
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


def until_out_of_sync(walk: Walk) -> Walk:
    """A trunk's walk, labelled only until its sensor falls out of step with the labels.

    That happens where it lost packets and kept no time. Its jolts then move away from the strikes.
    """
    labels, signal = walk.labels, _signals(walk)[None]
    size = gaussian_filter1d(np.linalg.norm(signal[:, :3], axis=1), 5)
    strikes_s = np.sort(np.concatenate([labels.of(KINDS[0], side) for side in SIDES[:2]]))
    strikes_s = strikes_s[labels.covers(KINDS[0], "left", strikes_s)]
    rows = (strikes_s[:, None] * RATE_HZ + np.arange(*JOLT_SAMPLES)).astype(int)
    jolts = size[np.clip(rows, 0, len(size) - 1)]
    jolts -= jolts.mean(axis=1, keepdims=True)
    usual = np.median(jolts[: 2 * MISMATCH_STEPS], axis=0)
    mismatched = jolts @ usual <= MIN_CORRELATION * np.linalg.norm(jolts, axis=1) * np.linalg.norm(
        usual
    )
    runs = np.convolve(mismatched, np.ones(MISMATCH_STEPS), "valid") >= MISMATCH_STEPS - 1
    end_s = strikes_s[max(int(runs.argmax()) - 1, 0)] if runs.any() else len(size) / RATE_HZ
    spans = {
        side: [(start_s, min(stop_s, end_s)) for start_s, stop_s in own if start_s < end_s]
        for side, own in (labels.spans or {}).items()
    }
    times_s = {key: [at_s for at_s in own if at_s <= end_s] for key, own in labels.times_s.items()}
    return replace(walk, labels=replace(labels, times_s=times_s, spans=spans))


def as_idle(walks: Iterable[Walk]) -> list[Walk]:
    """No step is taken in these."""
    spans: dict[Side, list[Span]] = {side: [(0.0, np.inf)] for side in SIDES}
    return [replace(walk, labels=Labels(spans=spans)) for walk in walks]


def _trial(walk: Walk) -> object:
    """The files of one trial have the same numbers in their names."""
    return walk.person, *map(int, re.findall(r"\d+", walk.name))


def _signals(walk: Walk) -> dict[Side, Floats]:
    signals = {
        s: walk.signal(s, vector("acc", "gyr"), RATE_HZ, ImuDetector.bridge_s) for s in SIDES
    }
    return {side: np.nan_to_num(own) for side, own in signals.items() if own is not None}


def _swings(events: Sequence[Event], side: Side) -> list[Span]:
    contacts = [event for event in events if event.side == side and event.type in KINDS]
    return [
        (lift.time_s, land.time_s)
        for lift, land in pairwise(contacts)
        if (land.type, lift.type) == KINDS and SWING_S[0] < land.time_s - lift.time_s < SWING_S[1]
    ]


def _add_swings(labels: Labels, side: Side, swings: list[Span], signal: Floats) -> None:
    moves = gaussian_filter1d(np.linalg.norm(signal[:, 3:], axis=1), 3) > MOVING_DEG_S
    for lift_s, land_s in swings:
        labels.add("toe_off", side, lift_s)
        labels.add("heel_strike", side, land_s)
        moves[_row(lift_s - PUSH_OFF_S) : _row(land_s + LOADING_S)] = False
    _set_known_spans(labels, side, moves)


def _set_known_spans(labels: Labels, side: Side, doubtful: Mask) -> None:
    assert labels.spans is not None
    labels.spans[side] = _spans(~maximum_filter1d(doubtful, _row(2 * DOUBT_S)))


def _row(time_s: float) -> int:
    return max(round(time_s * RATE_HZ), 0)


def _stretches(mask: Mask) -> list[list[int]]:
    stretches: list[list[int]] = (
        np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    return stretches


def _spans(known: Mask) -> list[Span]:
    return [(start / RATE_HZ, (stop - 1) / RATE_HZ) for start, stop in _stretches(known)]


def _merged(own: Labels, pseudo: Labels) -> Labels:
    """The authors' labels, unless they are rougher than the model's, and the model's elsewhere."""
    if not pseudo.spans or not own or own.scatter_s > pseudo.scatter_s:
        return pseudo if pseudo.spans else own
    merged = Labels({key: list(times_s) for key, times_s in own.times_s.items()}, spans={})
    assert merged.spans is not None
    for side, spans in pseudo.spans.items():
        times_s = np.arange(_row(spans[-1][1])) / RATE_HZ
        for kind in KINDS:
            found_s, labels_s = pseudo.of(kind, side), np.append(own.of(kind, side), np.inf)
            is_new = np.abs(found_s[:, None] - labels_s).min(axis=1) > SAME_EVENT_S
            for time_s in found_s[is_new & ~own.covers(kind, side, found_s, 0.0)]:
                merged.add(kind, side, time_s)
        known = [labels.covers(KINDS[0], side, times_s) for labels in (own, pseudo)]
        merged.spans[side] = _spans(known[0] | known[1])
    return merged


def _forward_axis(rates: list[Floats]) -> Floats:
    stacked = np.vstack(rates)
    axis: Floats = np.linalg.eigh(stacked.T @ stacked)[1][:, -1]
    # Each walk weighs by how much it turns, and not by the cube of that.
    skew = sum(((own @ axis) ** 3).mean() / ((own @ axis) ** 2).mean() for own in rates)
    return axis if skew > 0 else -axis


def _add_turns(labels: Labels, side: Side, place: str, signal: Floats, axis: Floats) -> None:
    rate = gaussian_filter1d(signal[:, 3:] @ axis, 1.5)
    jolts = gaussian_filter1d(np.linalg.norm(np.gradient(signal[:, :3], axis=0), axis=1), 1)
    doubtful = np.zeros(len(rate), bool)
    for start, stop in _stretches(rate > 0.05 * np.percentile(rate, 99)):
        share = rate[start:stop].sum() / RATE_HZ / MIN_SWING_DEG[place]
        first, last = (_row(stop / RATE_HZ + shift_s) for shift_s in IMPACT_S)
        is_swing = share >= 1 and start > 0 and stop - start < SWING_S[1] * RATE_HZ
        if is_swing and place == "shank":
            before = _row(start / RATE_HZ - LIFT_S)
            labels.add(
                "toe_off", side, (before + rate[before:start].argmin()) / RATE_HZ + LIFT_LAG_S
            )
            labels.add("heel_strike", side, stop / RATE_HZ + LANDING_LAG_S)
        elif is_swing and last < len(rate):
            labels.add(
                "heel_strike", side, (first + jolts[first:last].argmax()) / RATE_HZ - IMPACT_LAG_S
            )
        elif share > DOUBTFUL_SWING:
            doubtful[start:stop] = True
    _set_known_spans(labels, side, doubtful)
