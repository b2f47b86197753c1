"""The simple rules that the models have to beat."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import find_peaks

from streamgait.channels import Side
from streamgait.events import Event, HeelStrike, ToeOff
from streamgait.recordings.recording import LABEL_TYPES
from streamgait.samples import Floats
from streamgait.training.scoring import WalkResult, score

REACH_S = 0.25
"""An event further from a label is of another step."""


def unbiased(found: Sequence[WalkResult]) -> list[WalkResult]:
    """Each kind of event, moved by its median error on these very walks.

    Labs define a contact differently, so every baseline and peer gets this. Our models do not.
    """
    errors_s = {kind: score(found, kind, REACH_S).errors_s for kind in LABEL_TYPES}
    biases_s = {kind: float(np.median(own)) if own else 0.0 for kind, own in errors_s.items()}
    return [
        (labels, [replace(event, time_s=event.time_s - biases_s[event.type]) for event in events])
        for labels, events in found
    ]


def threshold(force: Floats, rate_hz: float, side: Side = "left") -> list[Event]:
    """Hysteresis on the last 3 s range: a strike at 20%, a toe off back at 10%, after 50%."""
    force = np.nan_to_num(force, nan=float(np.nanmin(force)))
    size = round(3 * rate_hz) | 1
    low = minimum_filter1d(force, size, origin=size // 2)
    high = maximum_filter1d(force, size, origin=size // 2)
    events: list[Event] = []
    loaded = full = False
    for index, level in enumerate(((force - low) / (high - low + 1e-12)).tolist()):
        now_s = index / rate_hz
        full |= level > 0.5
        if not loaded and level > 0.2:
            loaded, full = True, False
            events.append(HeelStrike("", side, now_s, now_s, 1.0))
        elif loaded and full and level < 0.1:
            loaded = False
            events.append(ToeOff("", side, now_s, now_s, 1.0))
    return events


def zero_crossing(swing_rate: Floats, rate_hz: float, side: Side) -> list[Event]:
    """A strike where the sagittal rate falls through zero at the end of a swing.

    It is told the axis and its sign.
    """
    events: list[Event] = []
    turned_deg, lowest, lowest_s = 0.0, 0.0, 0.0
    for index, rate in enumerate(np.nan_to_num(swing_rate).tolist()):
        now_s = index / rate_hz
        if rate > 0:
            turned_deg += rate / rate_hz
            continue
        if turned_deg > 20:
            events += [
                ToeOff("", side, lowest_s, now_s, 1.0),
                HeelStrike("", side, now_s, now_s, 1.0),
            ]
        if turned_deg > 20 or rate > -20:
            lowest = 0.0
        if rate < lowest:
            lowest, lowest_s = rate, now_s
        turned_deg = 0.0
    return events


def zeni(toe: Floats, heel: Floats, pelvis: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Zeni et al. (2008): the heel is farthest ahead of the pelvis, the toe farthest behind."""
    forward = np.nanmedian(toe - heel, axis=0) * [1, 1, 0]
    forward /= np.linalg.norm(forward)
    ahead, behind = (heel - pelvis) @ forward, (pelvis - toe) @ forward
    strikes, lifts = (
        find_peaks(np.nan_to_num(x, nan=-1e4), distance=0.5 * rate_hz)[0] for x in (ahead, behind)
    )
    return strikes / rate_hz, lifts / rate_hz


def slow_marker(toe: Floats, heel: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Contact when heel or toe slows below 500 mm/s, and foot off when the toe passes it again."""
    toe_speed, heel_speed = (
        np.linalg.norm(np.gradient(path, axis=0), axis=1) * rate_hz for path in (toe, heel)
    )
    slow = np.diff((np.minimum(toe_speed, heel_speed) < 500).astype(int), prepend=1)
    lifted = np.diff((toe_speed > 500).astype(int), prepend=1)
    return np.flatnonzero(slow > 0) / rate_hz, np.flatnonzero(lifted > 0) / rate_hz
