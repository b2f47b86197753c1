"""Fits the network that reads toe clearance from a foot IMU's path, on simulated IMUs alone."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

from streamgait.analysis.clearance import RATE_HZ, lowest_point
from streamgait.analysis.foot_path import FootPath, Reading
from streamgait.channels import SIDES, vector
from streamgait.detectors.markers import MarkerDetector
from streamgait.events import HeelStrike, ToeOff
from streamgait.kernels.strapdown import HEIGHT
from streamgait.models import Model
from streamgait.progress import Progress
from streamgait.samples import Floats
from streamgait.training.network import folded_layers
from streamgait.training.walks import Walk
from streamgait.training.worn import Step, another_step, worn_imu

EXAMPLES, HIDDEN, ROUNDS = 40_000, (64, 64), 8
PENALTY = 1.0
"""On the weights. It is strong, since a real sensor errs in ways that no simulated one does."""
SPREADS = np.array(Reading(8.0, 12.0, 0.6, 0.2, 12.0))
"""An error of this size in each output costs the same."""
BEFORE, AFTER = 1.25, 0.9
"""How much of the stances a step holds, in swings."""
LEVEL_M, SHORTEST_M, HIGHEST_MM = 0.025, 0.15, 90.0
"""A step that climbs more, goes less far or clears by more is left out."""
BELT_M_S, STANDING_M_S = 0.1, 0.25
EDGE_ROWS = 2


def fit_foot_path(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    rng = np.random.default_rng(seed)
    steps = [(walk.person, step) for walk in walks for step in _steps(walk)]
    counts = Counter(person for person, _ in steps)
    chances = np.array([counts[person] ** -0.5 for person, _ in steps])  # No long walk rules.
    drawn = rng.choice(len(steps), EXAMPLES, p=chances / chances.sum())
    examples = [example for at in drawn if (example := _example(steps[at][1], rng))]
    features, targets = (np.array(half, np.float32) for half in zip(*examples, strict=True))
    mean, spread = features.mean(axis=0), features.std(axis=0) + np.float32(1e-4)
    network = MLPRegressor(
        hidden_layer_sizes=HIDDEN,
        alpha=PENALTY,
        batch_size=256,
        max_iter=3,
        warm_start=True,
        random_state=seed,
    )
    for done in range(ROUNDS):
        network.set_params(learning_rate_init=1.5e-3 * (1 + np.cos(np.pi * done / ROUNDS)) + 2e-5)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit((features - mean) / spread, targets / SPREADS.astype(np.float32))
        progress((done + 1) / ROUNDS)
    arrays = folded_layers(network, mean, spread)
    arrays["layer_2"] *= SPREADS.astype(np.float32)
    description = "toe clearance from the path of a foot IMU"
    inputs = vector("acc", "gyr")
    return Model("foot-path", "foot-path", "imu", inputs, RATE_HZ, 0.0, description, arrays=arrays)


def _steps(walk: Walk) -> Iterator[Step]:
    events = [event for event in walk.events(None) if isinstance(event, HeelStrike | ToeOff)]
    for side in SIDES:
        signal = walk.signal(side, MarkerDetector.inputs, RATE_HZ, MarkerDetector.bridge_s)
        for before, after in pairwise(event for event in events if event.side == side):
            lift, land = before.time_s * RATE_HZ, after.time_s * RATE_HZ
            start, stop = round(lift - BEFORE * (land - lift)), round(land + AFTER * (land - lift))
            is_swing = isinstance(before, ToeOff) and isinstance(after, HeelStrike)
            if signal is None or not is_swing or start < 0 or stop >= len(signal):
                continue
            if 20 < land - lift < 90 and np.isfinite(markers := signal[start:stop] / 1000).all():
                yield from _on_level_ground(markers, lift - start, land - start)


def _on_level_ground(markers: Floats, lift: float, land: float) -> Iterator[Step]:
    """Without a treadmill's speed, a floor's tilt, or the jitter of markers that stand."""
    padded = np.pad(markers, ((6, 6), (0, 0)), "reflect", reflect_type="odd")
    markers, swing = gaussian_filter1d(padded, 1.2, axis=0)[6:-6], land - lift
    rests = slice(round(0.15 * swing), round(0.55 * swing)), slice(round(land + 0.5 * swing), -2)
    moves = np.gradient(markers[:, :3], axis=0)
    belt = np.median(np.vstack([moves[rest] for rest in rests]), axis=0) * (1, 1, 0)
    if np.linalg.norm(belt) * RATE_HZ > BELT_M_S:
        markers -= np.tile(np.outer(np.arange(len(markers)), belt), 2)
    travel = np.subtract(*(np.median(markers[rest, :3], axis=0) for rest in rests[::-1]))
    if abs(travel[2]) < LEVEL_M and np.hypot(*travel[:2]) > SHORTEST_M:
        along = (markers[:, :2] - markers[0, :2]) @ travel[:2] / (travel[:2] @ travel[:2])
        markers[:, [2, 5]] -= travel[2] * along[:, None]
        smooth = gaussian_filter1d(markers, 6, axis=0, mode="nearest")
        speeds = np.linalg.norm(np.gradient(smooth, axis=0), axis=1) * RATE_HZ
        markers += np.exp(-((speeds / STANDING_M_S) ** 2))[:, None] * (smooth - markers)
        yield Step(markers[:, :3], markers[:, 3:], lift, land)


def _example(step: Step, rng: np.random.Generator) -> tuple[Floats, Reading] | None:
    """The events are as far off as a detector's."""
    step = another_step(step, rng)
    imu, sensor_m = worn_imu(step, rng)
    lift, land = round(step.lift + rng.normal(0, 2)), round(step.land + rng.normal(0, 1.5))
    if not (path := FootPath.of(imu[EDGE_ROWS:-EDGE_ROWS], lift - EDGE_ROWS, land - EDGE_ROWS)):
        return None
    start, stop, swing = round(step.lift), round(step.land), step.land - step.lift
    flat = slice(round(0.2 * swing), round(0.65 * swing))
    toe_mm = 1000 * (step.toe[:, 2] - np.median(step.toe[flat, 2]))
    speeds = np.linalg.norm(np.gradient(step.toe[:, :2], axis=0), axis=1)
    fastest = start + int(speeds[start:stop].argmax())
    found = lowest_point(toe_mm[start : stop + 5].copy(), swing / RATE_HZ)
    row, mtc_mm = (start + found[0] * RATE_HZ, found[1]) if found else (fastest, toe_mm[fastest])
    if not 0 < min(mtc_mm, toe_mm[fastest]) + 2 < HIGHEST_MM:
        return None
    first = path.first + EDGE_ROWS
    error_m = sensor_m[round(row)] - sensor_m[first] - path.rows[round(row) - first, HEIGHT]
    when = (row - lift) / (land - lift)
    return path.features(), Reading(mtc_mm, toe_mm[fastest], bool(found), when, 1000 * error_m)
