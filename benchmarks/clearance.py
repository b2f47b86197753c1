"""Toe clearance: forecasts beside baselines, and measurements beside independent ones."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.signal import find_peaks

from benchmarks.common import Setting, best_s, table
from streamgait import Block, Mtc, ToeCycle, load_model
from streamgait.analysis.clearance.forecast import HORIZON, build_forecaster
from streamgait.channels import SIDES
from streamgait.samples import Floats
from streamgait.training.bundled import RECIPES, held_out
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import Walk
from streamgait.training.fit import forecast, lai2009
from streamgait.training.methods import METHODS, Fold, cross_validate
from streamgait.training.scoring import match

PAPER = {
    "ls": ("3.30 to 3.59", "3.41 to 3.46"),
    "grnn": ("3.00 to 3.40", "4.03 to 4.24"),
    "linear": ("3.25 to 3.59", "3.29 to 3.37"),
    "polynomial": ("2.97 to 3.35", "3.60 to 4.21"),
    "gaussian": ("3.01 to 3.38", "3.51 to 4.00"),
}
ERRATIC = "wood2024/ER08"
"""This walker lifts the feet so high that half the swings have no minimum."""


def run(setting: Setting) -> None:
    walks = load_sets(setting.data, "wood2024")
    if not all(walk.swings for walk in walks):  # Found once here, they travel to every fold.
        raise RuntimeError("a walk has no swings")
    table(
        "Table 1: within subjects, the first 60% of each walk trains; RMSE in mm",
        _within_subjects(walks),
    )
    default = _trials(cross_validate("clearance", walks, len(walks)))
    rows = [
        _row("clearance (default)", default),
        *(_row(name, default, name) for name in forecast.BASELINES),
    ]
    for kind, (_, published) in PAPER.items():
        method = name if (name := f"lai2009-{kind}") in METHODS else "lai2009"
        if "wood2024" in RECIPES[method].trained_on:
            title, folds = method, held_out(method, setting.data, setting.keep)
        else:
            title, folds = f"{method}*", [(load_model(method), walks, walks)]
        rows.append(_row(title, _trials(folds)) | {"paper": published})
    table("Table 2: wood2024, people held out; RMSE in mm (* trained in other labs)", rows)
    sets = {"wood2024 without ER08": [trial for trial in default if trial.person != ERRATIC]} | {
        name: list(
            forecast.scored_forecasts(load_model("clearance"), walks, load_sets(setting.data, name))
        )
        for name in ("wood2021", "gaitphase", "toe-targets", "treadmill-c3d")
    }
    table(
        "The default forecaster elsewhere; RMSE in mm",
        (
            {"set": title, **_row(name, scored, name)}
            for title, scored in sets.items()
            for name in ("model", "running mean", "weighted mean")
        ),
    )
    table(
        "Marker clearance against an independent offline calculation",
        (_against_offline(setting, name) for name in ("wood2024", "wood2021", "gaitphase")),
    )
    table("Five forecasts", (_cost(name) for name in ("clearance", "lai2009", "lai2009-grnn")))


def _trials(folds: Sequence[Fold]) -> list[forecast.ScoredForecast]:
    return [trial for fold in folds for trial in forecast.scored_forecasts(*fold)]


def _by_k(errors: Sequence[float | None]) -> dict[str, Any]:
    return {f"k={k}": error for k, error in enumerate(errors, 1)}


def _row(
    title: str, scored: Sequence[forecast.ScoredForecast], name: str = "model"
) -> dict[str, Any]:
    covered = forecast.coverage(scored) if name == "model" else None
    return {
        "forecaster": title,
        **_by_k(forecast.rmse_mm(scored, name)),
        "90% interval covers": covered,
    }


def _within_subjects(walks: Sequence[Walk]) -> Iterator[dict[str, Any]]:
    def early(people: Any) -> Any:
        return np.concatenate([np.arange(count) < 0.6 * count for count in np.bincount(people)])

    walks = sorted(walks, key=lambda walk: walk.person)
    for kind, (published, _) in PAPER.items():
        errors, setting = [], None
        for k in range(1, HORIZON + 1):
            features, targets, people = lai2009.pairs(walks, k)
            train = early(people)
            mean, spread = lai2009.scaling(kind, features[train])
            features = (features - mean) / spread
            runs = np.arange(train.sum()) // 4  # Here the same people are on both sides of a split.
            setting = setting or lai2009.search(kind, features[train], targets[train], runs, 0)
            fit = lai2009.regress(kind, setting, features[train], targets[train])
            errors.append(
                round(
                    float(np.sqrt(np.mean((fit.predict(features[~train]) - targets[~train]) ** 2))),
                    2,
                )
            )
        yield {"forecaster": lai2009.TITLES[kind], **_by_k(errors), "paper": published}
    scored = list(forecast.scored_forecasts(load_model("clearance"), walks, walks))
    late = [
        t
        for person in {t.person for t in scored}
        for own in [[t for t in scored if t.person == person]]
        for t in own[int(0.6 * len(own)) :]
    ]
    for name in forecast.BASELINES:
        yield {"forecaster": name, **_by_k(forecast.rmse_mm(late, name))}


def offline_clearances(toe: Floats, rate_hz: float) -> Floats:
    """Times and clearances from the toe alone, with no detector and the whole walk in view.

    A swing is a peak of forward speed. The stance before it is where the toe moves backwards.
    """
    speed = np.gradient(toe[:, np.argmax(np.nanstd(toe[:, :2], axis=0))])
    speed = np.nan_to_num(speed * np.sign(np.nanmean(speed**3)))
    height, found = toe[:, 2], []
    for peak in find_peaks(speed, height=0.4 * np.percentile(speed, 99), distance=0.6 * rate_hz)[0]:
        forwards = speed > 0.02 * speed[peak]
        start = peak - int(np.argmin(forwards[peak::-1]))
        stop = peak + int(np.argmin(forwards[peak:]))
        stance = min(int(np.argmax(forwards[start::-1])) or start, round(1.5 * rate_hz))
        flat = height[start - round(0.65 * stance) : start - round(0.35 * stance) + 1]
        swing = height[start : stop + round(0.05 * rate_hz)]
        dips, shape = find_peaks(-swing, prominence=1)
        if len(dips) and np.isfinite(swing).all() and np.isfinite(flat).all():
            dip = dips[shape["prominences"].argmax()]
            found.append(((start + dip) / rate_hz, swing[dip] - np.median(flat)))
    return np.array(found).reshape(-1, 2)


def _measured(events: Sequence[Any], side: Any) -> Floats:
    own = [e for e in events if isinstance(e, Mtc) and e.side == side and e.mtc_mm is not None]
    return np.array([(event.time_s, event.mtc_mm) for event in own]).reshape(-1, 2)


def _differences(reference: Floats, found: Floats, tolerance_s: float) -> list[float]:
    return [
        found[b, 1] - reference[a, 1] for a, b in match(reference[:, 0], found[:, 0], tolerance_s)
    ]


def _against_offline(setting: Setting, name: str) -> dict[str, Any]:
    swings, differences = 0, []
    for walk in load_sets(setting.data, name):
        block = Block.join(walk.blocks)
        assert block.times_s is not None
        for side in SIDES[:2]:
            columns = [
                at
                for at, channel in enumerate(walk.channels)
                if (channel.side, channel.role) == (side, "toe")
            ]
            reference = offline_clearances(
                block.values[:, columns] * 1000, 1 / np.median(np.diff(block.times_s))
            )
            swings += len(reference)
            differences += _differences(reference, _measured(walk.swings, side), 0.1)
    sizes = np.sort(np.abs(differences))
    return {
        "set": name,
        "swings with a minimum": swings,
        "measured %": round(100 * len(sizes) / swings, 1),
        "RMS mm": round(float(np.sqrt(np.mean(sizes**2))), 2),
        "within 0.5 mm %": round(100 * (sizes <= 0.5).sum() / swings, 1),
    }


def _cost(name: str) -> dict[str, Any]:
    forecaster = build_forecaster(load_model(name), 10.0)
    event = (
        ToeCycle("", "left", 0, 0, 0, (1.0,) * 9)
        if forecaster.needs_cycles
        else Mtc("", "left", 0, 0, 0, 15.0, "marker")
    )
    return {
        "forecaster": name,
        "us": round(1e3 * best_s(lambda: [forecaster.observe(event) for _ in range(1000)]), 1),
    }
