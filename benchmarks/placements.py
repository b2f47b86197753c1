"""The IMU models at each place, on stairs and at rest, and the finding of the place."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from benchmarks.baselines import unbiased, zero_crossing
from benchmarks.common import Setting, ask_peer, contacts, figures, table, times_of
from streamgait import Analysis, Block, Event, Model, load_model
from streamgait.channels import SIDES, Side, vector
from streamgait.recordings.recording import Labels, Span
from streamgait.samples import Floats
from streamgait.training.bundled import FEET_SWAPPED, IMU_TEST_SETS, LABS_LEFT_OUT, held_out
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.pseudo_labels import in_sync
from streamgait.training.data.walks import Walk, activities
from streamgait.training.scoring import WalkResult, score

MODELS = ("imu", "acc", "imu-v1")
SWING_DEG_S, SWINGS_APART_S, LANDS_WITHIN_S = 100.0, 0.6, 0.6
"""A shank's swing is a peak of its forward rate, and its strike follows within the third."""
SPAN_MARGIN_S = 0.5  # that the peer gets around a walking span, for its first and last step
IDLE = {
    "sitting, standing and lying": ("dsa-idle", "sitting|standing|lying|still"),
    "rowing": ("dsa-idle", "rowing"),
    "cycling indoors": ("dsa-idle", "cycling"),
    "cross-trainer": ("dsa-idle", "cross"),
    "cycling outdoors, with its stops": ("hugadb-cycling", ""),
}


class Runs:
    """Each walk through a model that never saw its walker, with no word of the sensor's place."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._folds = {name: held_out(name, setting.data, setting.keep) for name in MODELS[:2]}
        self._found: dict[tuple[str, str, str], list[Event]] = {}

    def walks(self, name: str) -> list[Walk]:
        return load_sets(self.setting.data, name)

    def of(self, model: str, walk: Walk) -> list[Event]:
        if (key := (model, walk.person, walk.name)) not in self._found:
            self._found[key] = self._events(model, walk)
        return self._found[key]

    def _events(self, model: str, walk: Walk) -> list[Event]:
        blocks = [
            Block(
                [own.replace("trunk_", "") for own in block.channels], block.values, block.times_s
            )
            for block in walk.blocks
        ]
        return replace(walk, blocks=blocks).events(
            self._model(model, walk), Analysis(symmetry=False)
        )

    def _model(self, name: str, walk: Walk) -> Model:
        """The fold's that left out the whole lab, or else the person. Others none has seen."""
        folds = self._folds.get(name, [])
        labs = [fold for fold, out in zip(folds, LABS_LEFT_OUT, strict=False) if walk.lab in out]
        people = [fold for fold in folds if any(own.person == walk.person for own in fold[2])]
        return next((fold[0] for fold in labs or people), load_model(name))


runs_of = cache(Runs)


def run(setting: Setting) -> None:
    runs = runs_of(setting)
    table("The trunk, within 100 ms", _trunk(runs))
    table("Legs against heel pressure, within 100 ms", _legs(runs))
    table("Steps by count", counts(runs))
    table("Where nobody walks", _idle(runs))
    table("The place, from the signal", _places(runs))


def _named(name: str, walks: Sequence[Walk]) -> str:
    unseen = walks[0].lab == "truong" or any(walks[0].lab in labs for labs in LABS_LEFT_OUT)
    return name + "*" * unseen


def _trunk(runs: Runs) -> Iterator[dict[str, Any]]:
    back = runs.walks("voisard-back")
    sets = {
        "voisard-back": back,
        "voisard-back, sound labels": [in_sync(w) for w in back if w.name not in FEET_SWAPPED],
    }
    for name, walks in sets.items():
        found: dict[str, list[WalkResult]] = {
            m: [(walk.labels, runs.of(m, walk)) for walk in walks] for m in MODELS[:2]
        }
        if runs.setting.mobgap:
            found["mobgap IcdIonescu"] = unbiased(ionescu(runs.setting.mobgap, walks))
        for model, outcomes in found.items():
            shown = either = figures(outcomes)
            if model in MODELS:
                either = figures([sideless(*each) for each in outcomes])
            yield {
                "set": _named(name, walks),
                "model": model,
                "strikes": shown["strikes"],
                "F1 with the side": shown["F1"] if model in MODELS else None,
                "F1 without": either["F1"],
                **{key: shown[key] for key in ("error ms", "delay ms", "toe off F1")},
            }


def sideless(labels: Labels, events: Sequence[Event]) -> WalkResult:
    strikes_s = [time_s for side in SIDES for time_s in labels.of("heel_strike", side).tolist()]
    either = Labels({("heel_strike", None): strikes_s}, spans={None: _spans(labels)})
    return either, [replace(event, side=None) for event in events]


def _spans(labels: Labels) -> list[Span]:
    return (labels.spans or {})["left"]


def ionescu(python: str, walks: Sequence[Walk]) -> list[WalkResult]:
    """It is given each walking span, and the vertical axis."""
    signals = {}
    for walk in walks:
        acc = _signal(walk, None, "acc")
        for start_s, stop_s in _spans(walk.labels):
            first = max(round(100 * (start_s - SPAN_MARGIN_S)), 0)
            if len(span := acc[first : round(100 * (stop_s + SPAN_MARGIN_S))]) > 200:
                signals[f"{walk.name} {first}"] = span * np.sign(span[:, 0].mean())
    found_s: dict[str, list[float]] = defaultdict(list)
    for key, times_s in ask_peer(python, "ionescu.py", signals).items():
        name, start = key.split()
        found_s[name] += [time_s + int(start) / 100 for time_s in times_s]
    return [sideless(walk.labels, contacts(None, found_s[walk.name])) for walk in walks]


def _signal(walk: Walk, side: Side, role: str) -> Floats:
    signal = walk.signal(side, vector(role), 100.0, 0.2)
    assert signal is not None
    return np.nan_to_num(signal)


def _legs(runs: Runs) -> Iterator[dict[str, Any]]:
    for name in ("marpino-foot", "marpino-shank", "marpino-thigh", "ryu-thigh"):
        walks = runs.walks(name)
        found = {m: [(walk.labels, runs.of(m, walk)) for walk in walks] for m in MODELS}
        own = figures(found["imu"])
        simple = figures(unbiased([(walk.labels, by_zero_crossing(walk)) for walk in walks]))
        yield {
            "set": _named(name, walks),
            "strikes": own["strikes"],
            **{f"{m}: F1": round(score(found[m], "heel_strike", 0.1).f1, 4) for m in MODELS},
            **{f"imu: {key}": own[key] for key in ("error ms", "bias ms", "delay ms")},
            **{f"zero crossing: {key}": simple[key] for key in ("F1", "error ms")},
        }


Windows = Callable[[Walk, Side], tuple[Floats, list[Span]]]
"""For one foot: a row of start and end for each step, and the spans in which all are listed."""


def counts(runs: Runs) -> Iterator[dict[str, Any]]:
    data = runs.setting.data

    def listed(first: str, last: str, after_s: float) -> Windows:
        def windows(walk: Walk, side: Side) -> tuple[Floats, list[Span]]:
            rows = pd.read_csv(data / walk.lab / f"{walk.name}.labels.csv")
            starts_s, ends_s = (
                rows[(rows["type"] == kind) & (rows["side"] == side)]["time_s"].to_numpy()
                for kind in (first, last)
            )
            steps = np.column_stack([starts_s, ends_s + after_s])
            return steps, [(steps[0, 0], steps[-1, 1])] if len(steps) else []

        return windows

    def swings(activity: str) -> Windows:
        def windows(walk: Walk, side: Side) -> tuple[Floats, list[Span]]:
            rows = activities(data / walk.lab, walk.name)
            spans = [(a, b) for name, a, b in rows if name == activity] if rows else [(0.0, np.inf)]
            if side not in {channel.side for channel in walk.channels}:
                return np.empty((0, 2)), []
            peaks_s = _swings_s(_signal(walk, side, "gyr"))
            return np.column_stack([peaks_s, peaks_s + LANDS_WITHIN_S]), spans

        return windows

    def some(name: str, word: str) -> list[Walk]:
        return [walk for walk in runs.walks(name) if word in walk.name]

    mid_swings = listed("mid_swing", "mid_swing", LANDS_WITHIN_S)
    steps = listed("heel_off", "foot_flat", 0.1)
    sets: dict[str, tuple[list[Walk], Windows]] = {
        "truong: healthy, foot": (some("truong", "H"), steps),
        "truong: orthopaedic, foot": (some("truong", "O"), steps),
        "truong: neurological, foot": (some("truong", "N"), steps),
        **{
            f"smk-stroke: {p}": (runs.walks(f"smk-stroke-{p}"), mid_swings)
            for p in ("foot", "shank", "back")
        },
        "pyshoe: walking and running, foot": (runs.walks("pyshoe"), mid_swings),
        "ncsu-stairs: up, shank": (runs.walks("ncsu-stairs"), swings("stairs-up")),
        "ncsu-stairs: down, shank": (runs.walks("ncsu-stairs"), swings("stairs-down")),
        "sfu: upstairs, ankle": (some("sfu", "_AS"), swings("")),
        "sfu: downstairs, ankle": (some("sfu", "_DS1") + some("sfu", "_DS2"), swings("")),
    }
    for name, (walks, windows) in sets.items():
        row: dict[str, Any] = {"set": _named(name, walks)}
        feet = [(walk, side, windows(walk, side)) for walk in walks for side in SIDES[:2]]
        finders = {model: partial(runs.of, model) for model in MODELS}
        on_legs = {} if walks[0].place == "trunk" else {"zero crossing": by_zero_crossing}
        for model, find in (finders | on_legs).items():
            hits, count, found = np.sum(
                [_tally(times_of(find(w), side), *own) for w, side, own in feet], axis=0
            )
            row |= {"steps": count, f"{model}: found %": round(100 * hits / count, 1)}
            row[f"{model}: F1"] = round(2 * hits / (count + found), 4)
        yield row


def by_zero_crossing(walk: Walk) -> list[Event]:
    rates = {s: _forward_rate(_signal(walk, s, "gyr")) for s in {c.side for c in walk.channels}}
    return [event for side, rate in rates.items() for event in zero_crossing(rate, 100.0, side)]


def _swings_s(gyr: Floats) -> Floats:
    rate = _forward_rate(gyr)
    peaks: Floats = find_peaks(rate, SWING_DEG_S, distance=100 * SWINGS_APART_S)[0] / 100
    return peaks


def _forward_rate(gyr: Floats) -> Floats:
    rate: Floats = gaussian_filter1d(gyr @ np.linalg.eigh(gyr.T @ gyr)[1][:, -1], 3)
    # A leg's swing is shorter than its stance, so it turns backwards for most of the time.
    rate *= -np.sign(np.sign(rate[np.abs(rate) > SWING_DEG_S / 5]).sum())
    return rate


def _tally(strikes_s: Floats, steps: Floats, spans: list[Span]) -> tuple[int, int, int]:
    """Of the steps that start in a span: how many hold a strike, how many there are, and the
    strikes from the first to the last."""
    hits = count = found = 0
    for start_s, stop_s in spans:
        if len(own := steps[(steps[:, 0] >= start_s) & (steps[:, 0] <= stop_s)]):
            inside = (strikes_s > own[:, :1]) & (strikes_s < own[:, 1:])
            hits, count = hits + int(inside.any(axis=1).sum()), count + len(own)
            found += int(((strikes_s > own[0, 0]) & (strikes_s < own[-1, 1])).sum())
    return hits, count, found


def _idle(runs: Runs) -> Iterator[dict[str, Any]]:
    for activity, (name, words) in IDLE.items():
        walks = [w for w in runs.walks(name) if any(word in w.name for word in words.split("|"))]
        minutes = sum(len(_signal(w, side, "acc")) for w in walks for side in SIDES[:2]) / 6000
        row: dict[str, Any] = {
            "activity": _named(activity, walks),
            "sensor minutes": round(minutes),
        }
        for model in MODELS:
            told = Counter(event.type for walk in walks for event in runs.of(model, walk))
            row[f"{model}: strikes a minute"] = round(told["heel_strike"] / minutes, 2)
            row[f"{model}: bouts"] = told["bout"]
        yield row


def _places(runs: Runs) -> Iterator[dict[str, Any]]:
    """Of each sensor that was worn in a bout. A verdict that is later corrected counts as wrong."""
    names = [
        name for name in (*IMU_TEST_SETS, "truong") if name not in ("dsa-idle", "hugadb-cycling")
    ]
    walks = [walk for name in names for walk in runs.walks(name)]
    for place in ("foot", "shank", "thigh", "trunk"):
        row: dict[str, Any] = {"place": place}
        for model in MODELS[:2]:
            verdicts, waits_s = [], []
            for walk in (walk for walk in walks if walk.place == place):
                events = runs.of(model, walk)
                start_s = next((event.time_s for event in events if event.type == "bout"), None)
                for side in {channel.side for channel in walk.channels} if start_s else ():
                    told = [e.to_dict() for e in events if e.type == "placement" and e.side == side]
                    verdicts.append({each["place"] for each in told})
                    waits_s += [each["time_s"] - start_s for each in told[:1]]
            row |= {
                f"{model}: walks": len(verdicts),
                f"{model}: mistaken %": round(
                    100 * np.mean([bool(v - {place}) for v in verdicts]), 1
                ),
                f"{model}: not told %": round(100 * np.mean([not v for v in verdicts]), 1),
                f"{model}: told after s": round(float(np.median(waits_s)), 1),
            }
        yield row
