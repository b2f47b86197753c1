"""Trains Desai and Kapadia's method: aeon samples shapelets, and scikit-learn fits a classifier."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import RidgeClassifierCV
from sklearn.preprocessing import StandardScaler

from streamgait._util.atomic_write import write_atomically
from streamgait._util.progress import Progress
from streamgait.detectors.papers.desai import (
    CHANNEL_NAMES,
    RATE_HZ,
    WINDOW,
    DesaiDetector,
    first_fall,
    shapelet_table,
)
from streamgait.errors import DataError, require_extra
from streamgait.kernels import shapelets as kernels
from streamgait.kernels.jit import Records
from streamgait.models import Model
from streamgait.samples import Floats, Integers
from streamgait.training.data.walks import Walk
from streamgait.training.fit.perceptron import Clip, clips_of

SHAPELETS, LENGTHS, NORMALISED_SHARE = 40, [7, 8, 9, 10, 11], 0.6
CLASS_WEIGHTS = {0: 0.2, 1: 0.8}
EVENT_FRAMES = (3, 7, 11)
"""The frames at which a strike lies in its three training windows, which are four frames apart."""
NON_EVENT_SPACING = 8
"""Frames between the starts of the training windows that hold no strike."""
MIN_EVENT_WINDOWS = 15


def windows_of(walks: Sequence[Walk]) -> tuple[Floats, Integers]:
    """Unscaled windows, and for each the frame of its strike or -1."""
    windows, frames = [], []
    for clip in clips_of(walks, DesaiDetector, RATE_HZ):
        channels = DesaiDetector.channels_of(clip.signal)
        strikes, known = clip.strikes.round().astype(int), known_frames(clip)
        starts = [(strike - frame, frame) for strike in strikes for frame in EVENT_FRAMES]
        starts += [
            (start, -1)
            for start in range(1, len(channels) - WINDOW, NON_EVENT_SPACING)
            if known[start : start + WINDOW].all()
            and not any(0 <= at - start < WINDOW for at in strikes)
        ]
        for start, frame in starts:
            if 0 < start <= len(channels) - WINDOW:
                windows.append(channels[start : start + WINDOW])
                frames.append(frame)
    return np.array(windows), np.array(frames)


def known_frames(clip: Clip) -> NDArray[np.bool_]:
    """Which frames are labelled or near a strike. No foot strikes twice within half a second."""
    known = clip.known.copy()
    for strike in clip.strikes.round().astype(int):
        known[max(strike - 50, 0) : max(strike + 70, 0)] = True
    return known


def from_aeon(sampled: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Convert aeon's shapelets to a model's arrays: their values, and a row of settings each."""
    values, _, lengths, dilations, thresholds, normalised, *_ = sampled
    padded = np.zeros((len(values), kernels.MAX_LENGTH, kernels.CHANNELS))
    for shapelet, (own, length) in enumerate(zip(values, lengths, strict=True)):
        padded[shapelet, :length] = own[:, :length].T
    return padded, np.column_stack([lengths, dilations, normalised, thresholds]).astype(float)


def transform(windows: Floats, table: Records, distance: str) -> Floats:
    """The shapelet transform of each window, which has three features for each shapelet."""
    workspace = np.zeros(1, kernels.WORKSPACE)[0]
    features = np.empty((len(windows), 3 * len(table)))
    for window, row in zip(np.ascontiguousarray(windows), features, strict=True):
        kernels.transform(window, table, kernels.DISTANCES.index(distance), workspace, row)
    return features


def fit_desai(
    walks: Sequence[Walk], seed: int, progress: Progress, distance: str = "adtw"
) -> Model:
    """Fit the classifier, and the median offset from the paper's chosen frame to the label."""
    windows, frames = windows_of(walks)
    model = fit_classifier(windows, frames >= 0, distance, seed, progress)
    picked = np.array([first_fall(window[:, 0]) for window in windows[frames >= 0]])
    offsets = (frames[frames >= 0] - picked)[picked >= 0]
    offset = float(np.median(offsets)) if len(offsets) else 0.0
    progress(1.0)
    return replace(model, parameters={**model.parameters, "frame_offset": offset})


def fit_classifier(
    windows: Floats, events: NDArray[np.bool_], distance: str, seed: int, progress: Progress
) -> Model:
    """Fit a model that tells the windows with a strike, marked in `events`, from the rest."""
    if events.sum() < MIN_EVENT_WINDOWS:
        raise DataError("too few heel_strike labels within the recordings to train this method")
    require_extra("shapelets", "aeon")
    from aeon.transformations.collection.shapelet_based import RandomDilatedShapeletTransform

    scales = windows.std(axis=(0, 1)) + 1e-9
    windows = windows / scales
    # aeon draws from all windows alike, so it is shown as many without a strike as with one.
    rng = np.random.default_rng(seed)
    others = rng.choice(np.flatnonzero(~events), events.sum())
    shown = np.concatenate([np.flatnonzero(events), others])
    sampler = RandomDilatedShapeletTransform(
        SHAPELETS, LENGTHS, NORMALISED_SHARE, random_state=seed
    )
    sampled = sampler.fit(windows[shown].transpose(0, 2, 1).copy(), events[shown]).shapelets_
    progress(0.7)
    values, settings = from_aeon(sampled)
    # aeon's occurrence thresholds are Manhattan distances. Replace each with one in the chosen
    # distance: the median of the shapelet's best matches in the windows of its own class.
    best = transform(windows[shown], shapelet_table(values, settings), distance)[:, ::3]
    for shapelet, own_class in enumerate(sampled[-1]):
        settings[shapelet, 3] = np.median(best[events[shown] == own_class, shapelet])
    order = np.lexsort(settings[:, :3].T)
    values, settings = values[order], settings[order]

    features = transform(windows, shapelet_table(values, settings), distance)
    scaler = StandardScaler().fit(features)
    ridge = RidgeClassifierCV(np.logspace(-4, 4, 20), class_weight=CLASS_WEIGHTS)
    ridge.fit(scaler.transform(features), events.astype(int))
    weights = np.ravel(ridge.coef_) / scaler.scale_
    return Model(
        "desai",
        "desai",
        "markers",
        DesaiDetector.inputs,
        RATE_HZ,
        max_delay_s=0.2,
        description="foot strike from shapelets of leg kinematics, by Desai and Kapadia's method",
        parameters={"distance": distance, "frame_offset": 0.0},
        arrays={
            "shapelets": values,
            "settings": settings,
            "scales": scales,
            "weights": np.append(weights, np.ravel(ridge.intercept_) - scaler.mean_ @ weights),
            "importance": np.abs(np.ravel(ridge.coef_)).reshape(-1, 3).sum(axis=1),
        },
    )


def plot_shapelets(model: Model, path: Path, count: int = 6) -> None:
    """Draw the shapelets that weigh most in the classifier."""
    from matplotlib.figure import Figure

    arrays = model.arrays
    figure = Figure(figsize=(11, 6), layout="constrained")
    ranked = np.argsort(-arrays["importance"])[:count]
    for axes, shapelet in zip(figure.subplots(2, count // 2).flat, ranked, strict=False):
        length, dilation, normalised, _ = arrays["settings"][shapelet]
        times_ms = np.arange(length) * dilation * 1000 / RATE_HZ
        axes.plot(times_ms, arrays["shapelets"][shapelet, : int(length)], "o-", label=CHANNEL_NAMES)
        verdict = "a strike" if arrays["weights"][3 * shapelet] < 0 else "no strike"
        axes.set_title(
            f"weight {arrays['importance'][shapelet]:.2f}: a match means {verdict}", size=10
        )
        axes.set(xlabel="ms", ylabel="z-score" if normalised else "training spreads")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(picture := io.BytesIO(), format=Path(path).suffix[1:] or None)
    write_atomically(path, picture.getvalue())
