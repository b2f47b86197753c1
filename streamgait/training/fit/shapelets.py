"""Trains `shapelets`: Desai and Kapadia's classifier, and a network that times the strike.

Both learn from augmented walks. The network estimates a strike's age at the end of a window.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np
from sklearn.neural_network import MLPRegressor

from streamgait._util.progress import Progress
from streamgait.detectors.papers.desai import (
    RATE_HZ,
    VELOCITIES,
    WINDOW,
    DesaiDetector,
    shapelet_table,
)
from streamgait.detectors.papers.shapelets import MAX_AGE, MIN_AGE, write_features
from streamgait.kernels.shapelets import CHANNELS
from streamgait.models import Model
from streamgait.samples import Floats
from streamgait.training.data.walks import Walk
from streamgait.training.desai import fit_classifier, known_frames, transform
from streamgait.training.fit.perceptron import Clip, clips_by_person, fit_layers, resample

WINDOWS = 60_000
"""The number of training windows. They are drawn equally from each person."""
EXCERPT_FRAMES = 400
AGE_MARGIN = 8
"""The network also learns ages up to this many frames outside a window, so that it can recognise a
window without a strike."""
FAR_SHARE = 0.25
"""The share that is kept of the windows still further from a strike, which are many and alike."""
MIN_TRAINING_SCORE = -0.5
"""The network learns only from windows that the classifier scores higher than this."""
HIDDEN, EPOCHS, PENALTY = (64, 32), 10, 3.0
POSITIONS_WEIGHT = 1 / 3
"""The weight of the shapelets' match positions among the network's inputs, where the foot's speeds
weigh 1. Patients move their joints differently, but their feet stop as anyone's do."""
LEARNING_RATES = (3e-3, 1e-3, 2e-4, 3e-5)
"""The rate falls, since at a constant rate each run ends with its own bias of up to a frame."""
LOG_STRETCH = (-0.2, 0.0, 0.5)
"""The minimum, mode and maximum of the logarithm of the factor by which time is stretched."""
MAX_NOISE_MM_S = 40.0
"""The most noise added to velocities. It equals that of markers that jitter by a third of a mm."""
SPEED_SPREAD = 0.25
"""The standard deviation of the logarithm of a factor on the foot's speed, on top of the pace."""
MAX_TILT_DEG = 70
"""The foot's path is tilted by up to this angle, as when a foot is set down from above."""
POSTURE_DEG = (10.0, 15.0, 12.0)
"""The standard deviations of the offsets added to the hip, knee and ankle angles. They stand for
marker placement, a crouch or a dropped foot."""


def fit_shapelets(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    windows, ages = _varied_windows(walks, np.random.default_rng(seed))
    joints, feet = np.split(windows, [CHANNELS], axis=2)
    events = (ages >= MIN_AGE) & (ages <= MAX_AGE)
    clear = events | (ages < 0) | (ages >= WINDOW)
    model = fit_classifier(joints[clear], events[clear], "adtw", seed, progress)
    arrays = model.arrays
    table = shapelet_table(arrays["shapelets"], arrays["settings"])
    features = transform(joints / arrays["scales"], table, "adtw")
    inputs = np.empty((len(features), WINDOW + len(table)), np.float32)
    for foot, own, row in zip(np.ascontiguousarray(feet), features, inputs, strict=True):
        write_features(foot, own, row)
    seen = features @ arrays["weights"][:-1] + arrays["weights"][-1] > MIN_TRAINING_SCORE
    layers = _fit_ages(inputs[seen], ages[seen].clip(-AGE_MARGIN, WINDOW + AGE_MARGIN), seed)
    progress(1.0)
    description = "foot strike from shapelets of leg kinematics, dated by a small network"
    named = replace(model, name="shapelets", method="shapelets", description=description)
    return replace(named, arrays={**arrays, **layers})


def _fit_ages(inputs: Floats, ages: Floats, seed: int) -> dict[str, Floats]:
    """Fit the network that estimates the age of the strike in a window."""
    weights = np.ones(inputs.shape[1], np.float32)
    weights[WINDOW:] = POSITIONS_WEIGHT
    network = MLPRegressor(
        hidden_layer_sizes=HIDDEN, alpha=PENALTY, max_iter=EPOCHS, random_state=seed
    )
    return fit_layers(network, repeat((inputs, ages)), LEARNING_RATES, feature_weights=weights)


def _varied_windows(walks: Sequence[Walk], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Augmented windows, and the age of the nearest strike at the end of each.

    A window holds the paper's four channels, and then the foot's velocities.
    """
    people = [
        [clip.with_signal(DesaiDetector.trace(clip.signal)) for clip in clips]
        for clips in clips_by_person(walks, DesaiDetector, RATE_HZ)
    ]
    windows: list[Floats] = []
    ages: list[float] = []
    for done, clips in enumerate(people, 1):
        for _ in range(WINDOWS // WINDOW):  # Bounded, since a person may have no strike.
            whole = clips[rng.integers(len(clips))]
            clip = _augmented(whole.excerpt(EXCERPT_FRAMES, rng), rng)
            for end, age in _window_ends(clip, rng):
                windows.append(clip.signal[end + 1 - WINDOW : end + 1])
                ages.append(age)
            if len(ages) >= WINDOWS * done / len(people):
                break
    return np.array(windows).reshape(len(ages), WINDOW, CHANNELS + VELOCITIES), np.array(ages)


def _window_ends(clip: Clip, rng: np.random.Generator) -> Iterator[tuple[int, float]]:
    """The last frame of each window to train on, and the nearest strike's age at that frame."""
    for end in np.flatnonzero(known_frames(clip))[WINDOW::2] if len(clip.strikes) else ():
        age = end - clip.strikes[np.abs(end - WINDOW / 2 - clip.strikes).argmin()]
        if -AGE_MARGIN < age < WINDOW + AGE_MARGIN or rng.random() < FAR_SHARE:
            yield end, age


def _augmented(clip: Clip, rng: np.random.Generator) -> Clip:
    """The clip with another pace, speed and posture, and joints that move more, less or later."""
    slowness = float(np.exp(rng.triangular(*LOG_STRETCH)))
    clip = clip.stretched(slowness)
    signal, rows = clip.signal.copy(), np.arange(len(clip.signal))
    foot = signal[:, CHANNELS::2] + 1j * signal[:, CHANNELS + 1 :: 2]  # forwards and upwards
    belt, tilt = np.percentile(foot.real, 30), np.radians(rng.triangular(0, 0, MAX_TILT_DEG))
    tilted = belt + (foot - belt) * np.exp(-1j * tilt)
    foot = tilted * np.exp(rng.normal(0, SPEED_SPREAD)) / slowness
    noise = rng.normal(0, MAX_NOISE_MM_S * rng.random() ** 2, (len(rows), VELOCITIES))
    signal[:, CHANNELS:] = np.ascontiguousarray(foot).view(float) + noise
    signal[:, 0] = -signal[:, CHANNELS]
    for joint, spread_deg in enumerate(POSTURE_DEG, 1):
        angle = resample(signal[:, [joint]], rows + rng.normal(0, 3))[:, 0]
        share = np.exp(rng.normal(-0.15, 0.35))
        signal[:, joint] = share * angle + (1 - share) * angle.mean() + rng.normal(0, spread_deg)
    return clip.with_signal(signal)
