"""Strike forecasts beside two baselines, and the phase, with people held out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.linear_model import QuantileRegressor

from benchmarks.common import Setting, of_lab, table, times_of
from streamgait import Analysis, Event, HeelStrike, Phase, StrikeForecast, ToeOff
from streamgait.analysis.prediction.rhythm import MAX_MISS_S, RhythmForecaster
from streamgait.channels import Side
from streamgait.models import Model
from streamgait.recordings.recording import Labels
from streamgait.samples import Floats
from streamgait.training.bundled import held_out
from streamgait.training.data.datasets import OPEN_MARKER_SETS, load_sets
from streamgait.training.data.walks import Walk
from streamgait.training.methods import Fold
from streamgait.training.scoring import match

STRIKE = "heel_strike"
LONGEST_STRIDE_S = 2.5
PHASE_HZ = 50
Trial = tuple[Walk, Model, tuple[Model, ...]]
"""A walk, with a detector and networks that never saw its person."""


def run(setting: Setting) -> None:
    sets = dict(_sets(setting))
    leads_ms = dict.fromkeys(sets, (50, 100)) | {"voisard, foot IMU": (0, 50, 100, 200)}
    table(
        "Strike forecasts",
        (
            {"walks": name, "ahead ms": ms, **forecasts(trials, ms)}
            for name, trials in sets.items()
            for ms in leads_ms[name]
        ),
    )
    table("Phase", ({"walks": name, **phases(trials)} for name, trials in sets.items()))
    table("The rhythm's constants, as gaitpdb gives them", [fit_rhythm(setting)])


def _sets(setting: Setting) -> Iterator[tuple[str, list[Trial]]]:
    def folds(name: str) -> list[Fold]:
        return held_out(name, setting.data, setting.keep)

    imu, networks = folds("imu"), folds("ahead-imu")
    yield "voisard, foot IMU", trials_of(of_lab(imu, "voisard", "foot"), networks)
    yield (
        "the same, people not used in design",
        trials_of(of_lab(imu, "voisard", "foot"), networks, 1),
    )
    for place in ("foot", "shank", "thigh"):
        yield f"marpino, {place} IMU", trials_of(of_lab(imu, "marpino", place), networks)
    yield "voisard, trunk IMU", trials_of(of_lab(imu, "voisard", "trunk"), networks)
    markers, networks = folds("markers"), folds("ahead-markers")
    walking = [t for lab in OPEN_MARKER_SETS for t in trials_of(of_lab(markers, lab), networks)]
    yield "three labs, markers", walking
    yield "running, markers", trials_of(of_lab(markers, "rbds-running"), networks)
    yield "gaitndd, insole", trials_of(of_lab(folds("insole"), "gaitndd"), networks)


def trials_of(folds: Sequence[Fold], networks: Sequence[Fold], first: int = 0) -> list[Trial]:
    pairs = list(zip(folds, networks, strict=True))[first:]
    return [(walk, model, (network,)) for (model, _, test), (network, *_) in pairs for walk in test]


@dataclass
class _Tally:
    strikes: int = 0
    announced: int = 0
    made: int = 0
    unmet: int = 0
    errors_s: list[float] = field(default_factory=list)
    covered: list[bool] = field(default_factory=list)
    paired_s: list[tuple[float, float, float]] = field(default_factory=list)


def forecasts(trials: Sequence[Trial], ahead_ms: float) -> dict[str, Any]:
    """The baselines need a stride before, so a last column has our error on the same strikes."""
    tally = _Tally()
    for walk, model, networks in trials:
        analysis = Analysis(symmetry=False, ahead_ms=ahead_ms, ahead_networks=networks)
        events = walk.events(model, analysis)
        for side in walk.labels.sides():
            _add(tally, walk.labels, side, events)
    ours, by_stride, by_swing = 1e3 * np.abs(tally.paired_s).mean(axis=0)
    return {
        "strikes": tally.strikes,
        "announced %": round(100 * tally.announced / tally.strikes, 1),
        "error ms": round(1e3 * float(np.abs(tally.errors_s).mean()), 1),
        "no strike %": round(100 * tally.unmet / tally.made, 1),
        "covered %": round(100 * float(np.mean(tally.covered)), 1),
        "last stride: error ms": round(by_stride, 1),
        "last swing: error ms": round(by_swing, 1),
        "ours there": round(ours, 1),
    }


def _add(tally: _Tally, labels: Labels, side: Side, events: list[Event]) -> None:
    own = [e for e in events if isinstance(e, StrikeForecast) and e.side == side]
    said_s, truth_s = np.array([e.strike_s for e in own]), labels.of(STRIKE, side)
    first_s = min(labels.of(STRIKE, each).min(initial=np.inf) for each in labels.sides())
    counted = labels.covers(STRIKE, side, truth_s) & (truth_s > first_s)
    judged = labels.covers(STRIKE, side, said_s, 0.0)
    pairs = match(truth_s, said_s, MAX_MISS_S)
    judged[[found for label, found in pairs]] = False
    tally.strikes += int(counted.sum())
    tally.unmet += int(judged.sum())
    tally.made += int(judged.sum()) + sum(bool(counted[label]) for label, _ in pairs)
    strikes_s, lifts_s = times_of(events, side), times_of(events, side, "toe_off")
    for forecast, true_s in ((own[f], truth_s[label]) for label, f in pairs if counted[label]):
        tally.announced += bool(forecast.detected_s < true_s)
        tally.errors_s.append(forecast.strike_s - true_s)
        tally.covered.append(forecast.low_s <= true_s <= forecast.high_s)
        guesses_s = _baselines(strikes_s, lifts_s, true_s)
        if np.abs(guesses_s - true_s).max() <= MAX_MISS_S:
            tally.paired_s.append((forecast.strike_s - true_s, *(guesses_s - true_s)))


def _baselines(strikes_s: Floats, lifts_s: Floats, true_s: float) -> Floats:
    """From the detector's own contacts: by the last stride, and by the toe off and last swing."""
    before_s = np.append([-np.inf, -1e9], strikes_s[strikes_s < true_s - MAX_MISS_S])
    lifted_s = np.append([-np.inf, -1e9], lifts_s[lifts_s < true_s])
    return np.array([2 * before_s[-1] - before_s[-2], lifted_s[-1] + before_s[-1] - lifted_s[-2]])


def phases(trials: Sequence[Trial]) -> dict[str, Any]:
    """Between two labelled strikes. The baseline runs on from the last strike, at the last pace."""
    errors, baseline, wanted = [], [], 0
    for walk, model, networks in trials:
        analysis = Analysis(symmetry=False, phase_hz=PHASE_HZ, ahead_networks=networks)
        events = walk.events(model, analysis)
        for side in walk.labels.sides():
            own = [e for e in events if isinstance(e, Phase) and e.side == side]
            times_s, percents = np.array([(e.time_s, e.percent) for e in own]).reshape(-1, 2).T
            truth = _true_percents(walk.labels, side, times_s)
            errors += (percents - truth).tolist()
            baseline += (_by_last_stride(events, side, times_s) - truth).tolist()
            every_s = np.arange(0, walk.labels.of(STRIKE, side).max(initial=0), 1 / PHASE_HZ)
            wanted += int(np.isfinite(_true_percents(walk.labels, side, every_s)).sum())
    ours, theirs = (((np.array(own) + 50) % 100 - 50) ** 2 for own in (errors, baseline))
    return {
        "given %": round(100 * float(np.isfinite(ours).sum()) / wanted, 1),
        "RMSE %": round(float(np.sqrt(np.nanmean(ours))), 2),
        "last stride: RMSE %": round(float(np.sqrt(np.nanmean(theirs))), 2),
    }


def _true_percents(labels: Labels, side: Side, times_s: Floats) -> Floats:
    strikes_s = np.concatenate([[-1e9], labels.of(STRIKE, side), [1e9]])
    following = np.searchsorted(strikes_s, times_s, "right")
    last_s, next_s = strikes_s[following - 1], strikes_s[following]
    known = next_s - last_s < LONGEST_STRIDE_S
    for share in np.linspace(0, 1, 9):
        known &= labels.covers(STRIKE, side, last_s + share * (next_s - last_s))
    return np.where(known, 100 * (times_s - last_s) / (next_s - last_s), np.nan)


def _by_last_stride(events: list[Event], side: Side, times_s: Floats) -> Floats:
    own = [(e.detected_s, e.time_s) for e in events if e.type == STRIKE and e.side == side]
    known_s, strikes_s = np.array([(-np.inf, np.nan)] * 2 + own).T
    last = np.searchsorted(known_s, times_s, "right") - 1
    stride_s = strikes_s[last] - strikes_s[last - 1]
    return np.where(
        stride_s < LONGEST_STRIDE_S, 100 * (times_s - strikes_s[last]) / stride_s, np.nan
    )


def fit_rhythm(setting: Setting) -> dict[str, Any]:
    """The weights of least absolute error, and the quantiles of what is left."""
    rows = []
    for walk in load_sets(setting.data, "gaitpdb"):
        rhythm, plans = RhythmForecaster(0), dict[Side, tuple[float, ...]]()
        for event in walk.events(None, Analysis(symmetry=False)):
            rhythm.observe(event)
            side = event.side
            if isinstance(event, ToeOff):
                usual_s = event.time_s + rhythm.usual_s(side)
                plans[side] = usual_s, rhythm.mean_error_s(side), *rhythm.cues(side)
            elif isinstance(event, HeelStrike) and (plan := plans.pop(side, None)):
                rows.append((event.time_s - plan[0], *plan[1:]))
    late_s, errors_s, *cues = np.array([row for row in rows if abs(row[0]) < MAX_MISS_S]).T
    fitted = QuantileRegressor(alpha=0, fit_intercept=False).fit(np.transpose(cues), late_s)
    reach = np.percentile((late_s - fitted.predict(np.transpose(cues))) / errors_s, [5, 95])
    return {"weights": fitted.coef_.round(2).tolist(), "reach": reach.round(2).tolist()}
