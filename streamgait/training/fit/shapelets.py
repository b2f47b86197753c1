"""Trains `shapelets`: Desai and Kapadia's classifier on varied walks, and a network that dates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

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
from streamgait.detectors.papers.shapelets import OLDEST, YOUNGEST, describe
from streamgait.kernels.shapelets import CHANNELS
from streamgait.models import Model
from streamgait.samples import Floats
from streamgait.training.data.walks import Walk
from streamgait.training.desai import fit_classifier, known_frames, transform
from streamgait.training.fit.perceptron import Clip, clips_by_person, fit_layers, resample

WINDOWS = 60_000
"""So many are drawn from varied walks, equally from each person."""
EXCERPT_FRAMES = 400
AGE_MARGIN = 8
"""The network also learns ages so far outside a window, which tells it a wrong one."""
FAR_SHARE = 0.25
"""Of the windows beyond that, which are alike and many."""
MIN_TRAINING_SCORE = -0.5
"""The network learns from the windows that the classifier gives more than this."""
HIDDEN, EPOCHS, PENALTY = (64, 32), 10, 3.0
POSITIONS_WEIGHT = 1 / 3
"""Beside the speeds. The joints move differently in patients, and the foot stops as in anyone."""
LEARNING_RATES = (3e-3, 1e-3, 2e-4, 3e-5)
"""At a steady one, each run ends with a bias of its own, of up to a frame."""
LOG_STRETCH = (-0.2, 0.0, 0.5)
"""The least, usual and most of the logarithm of how much longer a stride takes."""
MAX_NOISE_MM_S = 40.0
"""The most, as of markers that jitter by a third of a millimetre."""
SPEED_SPREAD = 0.25
"""The spread of the logarithm of the foot's speed, beyond that of the pace."""
MAX_TILT_DEG = 70
"""The foot's path is tilted by up to this, as where a foot is set down from above."""
POSTURE_DEG = (10.0, 15.0, 12.0)
"""The spread of an offset of hip, knee and ankle: from markers, a crouch, or a dropped foot."""


def fit_shapelets(walks: Sequence[Walk], seed: int, progress: Progress) -> Model:
    windows, ages = _varied_windows(walks, np.random.default_rng(seed))
    joints, feet = np.split(windows, [CHANNELS], axis=2)
    events = (ages >= YOUNGEST) & (ages <= OLDEST)
    clear = events | (ages < 0) | (ages >= WINDOW)
    model = fit_classifier(joints[clear], events[clear], "adtw", seed, progress)
    arrays = model.arrays
    table = shapelet_table(arrays["shapelets"], arrays["settings"])
    features = transform(joints / arrays["scales"], table, "adtw")
    inputs = np.empty((len(features), WINDOW + len(table)), np.float32)
    for foot, own, row in zip(np.ascontiguousarray(feet), features, inputs, strict=True):
        describe(foot, own, row)
    seen = features @ arrays["weights"][:-1] + arrays["weights"][-1] > MIN_TRAINING_SCORE
    layers = _fit_ages(inputs[seen], ages[seen].clip(-AGE_MARGIN, WINDOW + AGE_MARGIN), seed)
    progress(1.0)
    description = "foot strike from shapelets of leg kinematics, dated by a small network"
    named = replace(model, name="shapelets", method="shapelets", description=description)
    return replace(named, arrays={**arrays, **layers})


def _fit_ages(inputs: Floats, ages: Floats, seed: int) -> dict[str, Floats]:
    weights = np.ones(inputs.shape[1], np.float32)
    weights[WINDOW:] = POSITIONS_WEIGHT
    network = MLPRegressor(
        hidden_layer_sizes=HIDDEN, alpha=PENALTY, max_iter=EPOCHS, random_state=seed
    )
    return fit_layers(network, inputs, ages, LEARNING_RATES, feature_weights=weights)


def _varied_windows(walks: Sequence[Walk], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Of the four channels and the foot's velocities, and the nearest strike's age in each."""
    people = [
        [clip.with_signal(DesaiDetector.trace(clip.signal)) for clip in clips]
        for clips in clips_by_person(walks, DesaiDetector, RATE_HZ)
    ]
    windows: list[Floats] = []
    ages: list[float] = []
    for done, clips in enumerate(people, 1):
        for _ in range(WINDOWS // WINDOW):  # It ends also if a person has no strike.
            whole = clips[rng.integers(len(clips))]
            clip = _augmented(whole.excerpt(EXCERPT_FRAMES, rng), rng)
            for end, age in _window_ends(clip, rng):
                windows.append(clip.signal[end + 1 - WINDOW : end + 1])
                ages.append(age)
            if len(ages) >= WINDOWS * done / len(people):
                break
    return np.array(windows).reshape(len(ages), WINDOW, CHANNELS + VELOCITIES), np.array(ages)


def _window_ends(clip: Clip, rng: np.random.Generator) -> Iterator[tuple[int, float]]:
    """Some windows' last frames, and how long before each the nearest strike lies."""
    for end in np.flatnonzero(known_frames(clip))[WINDOW::2] if len(clip.strikes) else ():
        age = end - clip.strikes[np.abs(end - WINDOW / 2 - clip.strikes).argmin()]
        if -AGE_MARGIN < age < WINDOW + AGE_MARGIN or rng.random() < FAR_SHARE:
            yield end, age


def _augmented(clip: Clip, rng: np.random.Generator) -> Clip:
    """At another pace and size, with other postures, and joints that move more, less or later."""
    slowness = float(np.exp(rng.triangular(*LOG_STRETCH)))
    clip = clip.stretched(slowness)
    signal, rows = clip.signal.copy(), np.arange(len(clip.signal))
    foot = signal[:, CHANNELS::2] + 1j * signal[:, CHANNELS + 1 :: 2]  # forwards and upwards
    belt, tilt = np.percentile(foot.real, 30), np.radians(rng.triangular(0, 0, MAX_TILT_DEG))
    foot = (
        (belt + (foot - belt) * np.exp(-1j * tilt)) * np.exp(rng.normal(0, SPEED_SPREAD)) / slowness
    )
    noise = rng.normal(0, MAX_NOISE_MM_S * rng.random() ** 2, (len(rows), VELOCITIES))
    signal[:, CHANNELS:] = np.ascontiguousarray(foot).view(float) + noise
    signal[:, 0] = -signal[:, CHANNELS]
    for joint, spread_deg in enumerate(POSTURE_DEG, 1):
        angle = resample(signal[:, [joint]], rows + rng.normal(0, 3))[:, 0]
        share = np.exp(rng.normal(-0.15, 0.35))
        signal[:, joint] = share * angle + (1 - share) * angle.mean() + rng.normal(0, spread_deg)
    return clip.with_signal(signal)
