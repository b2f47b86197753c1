"""What a stretch of markers shows: their unit, the vertical axis, and labels that are swapped."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np

from streamgait.channels import AXES, SIDES, Channel, Side
from streamgait.intake.clocks import rate_of
from streamgait.intake.gravity import finite, lengths
from streamgait.samples import Floats

SHORTEST_S = 1.0
"""A toe's speed says nothing of its unit in less than a stride."""
FOOT_HEIGHTS_MM = (-30.0, 450.0)
"""Where a foot's markers lie along the vertical, in a lab whose floor is at zero."""
SMALLEST_LIFT_MM, LARGEST_LIFT_MM, STEP_MM = 25.0, 600.0, 50.0
"""How far a marker rises in a walk. Less than a step along all axes is standing."""
FLOOR_MM = 100.0
"""How much the lowest points of the heels and toes may differ."""
TOES_UP, PUSH_OFF = 0.7, 0.4
"""Sines of a foot's pitch. Its toes point up by less than the first, and at push-off its heel
rises by more than the second."""
JITTER_MM = 1.0
SWERVE_S = 0.04
"""Movement over this long stands above a marker's jitter."""
CLEAR_LEAD = 2.0
"""A cue speaks for an axis that scores this many times the next."""
HEEL_EXCESS = 0.15
"""By how much more a foot must pitch one way than the other, to tell which end is its heel."""
NEARER = 0.8
"""A toe is some twice as far from the ankle as the heel, so never this share of that distance."""
RESTING = 0.42
"""Along the vertical, a foot's median lies in this lowest share of its range."""


@dataclass(frozen=True)
class Evidence:
    """A stretch of samples. A marker's three columns stand together, in the order x, y, z."""

    channels: list[Channel]
    times_s: Floats
    values: Floats

    def marker(self, side: Side, role: str) -> Floats:
        """A marker's rows, in millimetres if its unit is known. It has none if it is absent."""
        for column, channel in enumerate(self.channels):
            if (channel.side, channel.role) == (side, role):
                return self.values[:, column : column + 3] * channel.gain
        return np.empty((0, 3))

    @property
    def paths(self) -> list[Floats]:
        paths = (finite(self.marker(side, role)) for side in SIDES for role in ("toe", "heel"))
        return [path for path in paths if len(path)]

    @property
    def moves(self) -> bool:
        """Whether a toe's path is far longer than its jitter, in any unit."""
        toes = (finite(self.marker(side, "toe")) for side in SIDES)
        return any(
            np.ptp(toe, axis=0).max() > 200 * np.median(lengths(np.diff(toe, 2, axis=0)))
            for toe in toes
            if len(toe) >= 20
        )


def may_stand_on_z(evidence: Evidence, own: bool) -> bool:
    """The project's own names are believed unless the floor is plainly along another axis."""
    if not (own and evidence.paths):
        return own
    points, (low, high) = np.concatenate(evidence.paths), FOOT_HEIGHTS_MM
    fitting = (points.min(axis=0) > low) & (points.max(axis=0) < high)
    return bool(fitting[2] or not fitting.any())


def unit_of(evidence: Evidence) -> tuple[str, str]:
    for side in SIDES:
        toe, heel = evidence.marker(side, "toe"), evidence.marker(side, "heel")
        if len(toe) and len(heel) and len(sizes := lengths(toe - heel)):
            if unit := _within(float(np.median(sizes)), {"m": 0.2, "cm": 20, "mm": 200}, 0.3, 2):
                return unit, "going by the foot's length"
        elif len(steps := lengths(np.diff(toe, axis=0))) and np.ptp(evidence.times_s) > SHORTEST_S:
            speed = np.percentile(steps, 95) * rate_of(evidence.times_s)
            if evidence.moves and (unit := _within(speed, {"m": 2, "mm": 2000}, 0.35, 4)):
                return unit, "going by the toe's speed"
    return "", ""


def _within(value: float, typical: dict[str, float], low: float, high: float) -> str:
    return next((unit for unit, size in typical.items() if low < value / size < high), "")


def up_of(evidence: Evidence, claimed: str | None) -> tuple[str, str]:
    """The axis along which the knee is above the foot, or else on which most cues agree.

    What a file claims counts as one of them.
    """
    for side in SIDES:
        knee, toe = evidence.marker(side, "knee"), evidence.marker(side, "toe")
        if len(knee) and len(toe) and len(shank := finite(knee - toe)):
            mean = shank.mean(axis=0)
            if mean.max() > 0.8 * np.linalg.norm(mean):
                return AXES[mean.argmax()], "the knee's place"
    cues = {
        "how the feet lift": _standing_out(_swerves(evidence)),
        "how the heel rises": _standing_out(_pitches(evidence).astype(float)),
        "where the feet rest": _standing_out(_levelness(evidence) * _floors(evidence)),
    }
    votes = Counter(filter(None, [*cues.values(), claimed])).most_common()
    if not votes or (votes[1:] and votes[0][1] == votes[1][1]):
        return "", ""
    return votes[0][0], " and ".join(cue for cue, axis in cues.items() if axis == votes[0][0])


def suits_z(evidence: Evidence) -> bool:
    """Whether the usual axis may be assumed, where the cues do not decide."""
    if lifts_of(evidence).max() <= STEP_MM:
        return True
    return bool(_floors(evidence)[2]) and _standing_out(_swerves(evidence)) in ("", "z")


def _standing_out(scores: Floats) -> str:
    runner_up, best = np.sort(scores)[-2:]
    return AXES[scores.argmax()] if best > CLEAR_LEAD * runner_up else ""


def _swerves(evidence: Evidence) -> Floats:
    """How much the markers move along each axis, apart from their travel in each stride.

    A foot is lifted more than it is swung sideways, also on stairs, on a treadmill and in a turn.
    """
    swerves, times_s = np.zeros(len(AXES)), evidence.times_s
    later = np.searchsorted(times_s, times_s + SWERVE_S)
    later = later[later < len(times_s)]
    strides = np.flatnonzero(np.diff(times_s[: len(later)] // SHORTEST_S)) + 1
    for side, role in product(SIDES, ("toe", "heel")):
        if len(path := evidence.marker(side, role)):
            for moves in map(finite, np.split(path[later] - path[: len(later)], strides)):
                travel = np.linalg.eigh(moves.T @ moves)[1][:, -1]
                swerves += ((moves - np.outer(moves @ travel, travel)) ** 2).sum(axis=0)
    return swerves if lifts_of(evidence).max() > STEP_MM else np.zeros(len(AXES))


def _pitches(evidence: Evidence) -> np.typing.NDArray[np.bool_]:
    """For each axis, whether each foot mostly lies across it, and at times hangs down along it."""
    verdicts = []
    for side in SIDES:
        toe, heel, ankle = (evidence.marker(side, role) for role in ("toe", "heel", "ankle"))
        back = heel if len(heel) else ankle
        if len(toe) and len(back) and len(foot := finite(back - toe)):
            rises = foot / np.maximum(lengths(foot), 1e-9)[:, None]
            low, flat, high = np.percentile(rises, [1, 25, 98], axis=0)
            verdicts.append((low > -TOES_UP) & (flat < TOES_UP) & (high - flat > PUSH_OFF))
    return np.all(verdicts, axis=0) if verdicts else np.zeros(3, bool)


def _levels(evidence: Evidence) -> Floats:
    """The lowest, middle and highest place of each heel and toe along each axis."""
    paths = evidence.paths or [np.zeros((1, 3))]
    return np.stack([np.percentile(path, [2, 50, 98], axis=0) for path in paths], 1)


def _levelness(evidence: Evidence) -> Floats:
    """How far the markers stray along each axis, over how exactly they come back to one level."""
    paths = evidence.paths or [np.zeros((1, 3))]
    low, resting, high = np.sum([np.percentile(p, [5, 35, 98], axis=0) for p in paths], axis=0)
    levelness: Floats = (high - low) / (resting - low + JITTER_MM * len(paths))
    return levelness


def lifts_of(evidence: Evidence) -> Floats:
    low, _, high = _levels(evidence)
    lifts_mm: Floats = (high - low).max(axis=0)
    return lifts_mm


def _floors(evidence: Evidence) -> np.typing.NDArray[np.bool_]:
    """For each axis, whether the feet rest at one low level along it and rise a little."""
    low, middle, high = _levels(evidence)
    lifts_mm = (high - low).max(axis=0)
    rests = (middle - low).sum(axis=0) < RESTING * (high - low).sum(axis=0)
    rises = (lifts_mm > SMALLEST_LIFT_MM) & (lifts_mm < LARGEST_LIFT_MM)
    return np.asarray(rests & rises & (np.ptp(low, axis=0) < FLOOR_MM))


def is_swapped(evidence: Evidence, side: Side, up: str) -> str:
    """Why a foot's heel and toe must bear each other's names, if they do."""
    toe, heel, ankle = (evidence.marker(side, role) for role in ("toe", "heel", "ankle"))
    if not (len(toe) and len(heel) and len(foot := finite(heel - toe))):
        return ""
    if len(ankle) and len(rows := finite(np.hstack([toe - ankle, heel - ankle]))):
        to_toe, to_heel = (np.median(lengths(half)) for half in np.hsplit(rows, 2))
        return "the toe is the nearer to the ankle" * bool(to_toe < NEARER * to_heel)
    if not up:
        return ""
    low, high = np.percentile(foot[:, AXES.index(up)] / np.maximum(lengths(foot), 1e-9), [1, 99])
    return "the toe rises as only a heel does" * bool(-low > max(PUSH_OFF, high + HEEL_EXCESS))
