"""The marker models against force plates in patients, and on wholly labelled trials."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from benchmarks.baselines import REACH_S, slow_marker, unbiased, zeni
from benchmarks.common import Setting, ask_peer, best_s, contacts, figures, table
from streamgait import Analysis, Event
from streamgait.channels import SIDES, Side, vector
from streamgait.detectors.papers.desai import DesaiDetector
from streamgait.samples import Floats
from streamgait.training.bundled import held_out, whole_trial_folds
from streamgait.training.data.datasets import OPEN_MARKER_SETS, load_sets
from streamgait.training.data.walks import Walk
from streamgait.training.desai import windows_of
from streamgait.training.methods import Fold, cross_validate, outcomes
from streamgait.training.scoring import WalkResult, score

GROUPS = {"all": "", "cerebral palsy": "cp", "foot deformity": "fd", "toe walking": "itw"}
DEVELOPMENT_FOLDS = 2
MODELS = ("markers", "toe", "shapelets", "desai")


def run(setting: Setting) -> None:
    walks = load_sets(setting.data, "geneva")
    folds = {name: held_out(name, setting.data, setting.keep) for name in MODELS}
    events = {
        name: {walk.name: walk.events(model) for model, _, test in own for walk in test}
        for name, own in folds.items()
    }
    events["Zeni"] = _by_rule(walks, lambda toe, heel, pelvis: zeni(toe, heel, pelvis, 100.0))
    events["500 mm/s"] = _by_rule(walks, lambda toe, heel, _: slow_marker(toe, heel, 100.0))
    peer = {}
    if setting.gaitkit:
        feet = {
            w.name: np.hstack([_path(w, side, "toe", "heel", "ankle") for side in SIDES[:2]])
            for w in walks
        }
        peer = ask_peer(setting.gaitkit, "intellevent.py", feet)
        events["IntellEvent"] = {
            name: [e for side in SIDES[:2] for e in contacts(side, *own[side])]
            for name, own in peer.items()
        }
    for name in events.keys() - set(MODELS):
        moved = unbiased([(walk.labels, events[name][walk.name]) for walk in walks])
        events[name] = {w.name: list(own) for w, (_, own) in zip(walks, moved, strict=True)}
    rows = [
        {
            "group": group,
            "model": name,
            **_timing([(w.labels, found[w.name]) for w in walks if w.name.startswith(prefix)]),
        }
        for group, prefix in GROUPS.items()
        for name, found in events.items()
    ]
    unseen = outcomes(folds["markers"][DEVELOPMENT_FOLDS:], "geneva")
    rows.insert(1, {"group": "people not used in design", "model": "markers", **_timing(unseen)})
    table("geneva, against force plates, people held out", rows)
    table("Trials whose steps are all labelled, within 60 ms, people held out", _whole(setting))
    table("Running in folds, and stairs in a lab outside training", _other_gaits(setting, folds))
    table("desai beside the paper", _desai(setting, walks, folds["desai"]))
    if peer:
        ours_s = best_s(
            lambda: [walk.events("markers", Analysis(symmetry=False)) for walk in walks]
        )
        ratio = sum(own["took_s"] for own in peer.values()) / ours_s
        table(
            "Speed on geneva",
            [{"IntellEvent takes this many times as long as the whole engine": ratio}],
        )


def _whole(setting: Setting) -> Iterator[dict[str, Any]]:
    for name in MODELS:
        folds = whole_trial_folds(name, setting.data, setting.keep)
        labs = {lab: outcomes(folds, lab) for lab in OPEN_MARKER_SETS}
        for lab, found in ({"all three": list(chain(*labs.values()))} | labs).items():
            yield {"model": name, "set": lab, **figures(found, 0.06)}


def _other_gaits(setting: Setting, folds: dict[str, list[Fold]]) -> Iterator[dict[str, Any]]:
    running = {"insole": held_out("insole", setting.data, setting.keep)} | folds
    for name in ("insole", "markers", "toe"):
        found = outcomes(running[name], "rbds-running")
        yield {"walks": "rbds-running, within 50 ms", "detector": name, **figures(found, 0.05)}
    walks = [walk for walk in load_sets(setting.data, "nikonpic-all") if "stairs" in walk.name]
    for name in ("markers", "toe"):
        found = [(walk.labels, walk.events(name)) for walk in walks]
        yield {"walks": "nikonpic, stairs, within 100 ms", "detector": name, **figures(found)}


def _path(walk: Walk, side: Side, *markers: str) -> Floats:
    signal = walk.signal(side, vector(*markers), 100.0, 1.0)
    assert signal is not None
    return signal


def _by_rule(
    walks: Sequence[Walk], rule: Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
) -> dict[str, list[Event]]:
    found: dict[str, list[Event]] = {walk.name: [] for walk in walks}
    for walk in walks:
        for side in walk.labels.sides():
            toe, heel, pelvis = np.split(_path(walk, side, "toe", "heel", "psis"), 3, axis=1)
            found[walk.name] += contacts(side, *rule(toe, heel, pelvis))
    return found


def _timing(found: Sequence[WalkResult]) -> dict[str, Any]:
    strikes, lifts = (score(found, kind, REACH_S).summary() for kind in ("heel_strike", "toe_off"))
    return {
        "strikes": strikes["labelled"],
        "found %": round(100 * (strikes["recall"] or 0), 1),
        "within 20 ms %": round(100 * score(found, "heel_strike", 0.02001).recall, 1),
        "error ms": strikes["error_ms"],
        "delay ms": strikes["delay_median_ms"],
        "foot off error ms": lifts["error_ms"],
    }


def _desai(
    setting: Setting, walks: Sequence[Walk], bundled: Sequence[Fold]
) -> Iterator[dict[str, Any]]:
    yield {
        "model": "the paper, on its own heel strikers",
        "window accuracy": 0.965,
        "window F1": 0.897,
        "within 20 ms %": 94.0,
        "error ms": 9.4,
    }
    variants = {"bundled: open sets, tested on geneva": bundled} | {
        f"{name}: geneva in five folds": cross_validate(name, walks, keep_in=setting.keep)
        for name in ("desai", "desai-manhattan", "desai-euclidean")
    }
    for name, folds in variants.items():
        said, truth = [], []
        for model, _, test in folds:
            windows, frames = windows_of(test)
            said += [
                DesaiDetector(model).score(window / model.arrays["scales"]) > 0
                for window in windows
            ]
            truth += (frames >= 0).tolist()
        both, timing = np.logical_and(said, truth).sum(), _timing(outcomes(folds))
        yield {
            "model": name,
            "window accuracy": round(float(np.equal(said, truth).mean()), 3),
            "window F1": round(2 * both / (sum(said) + sum(truth)), 3),
            **{key: timing[key] for key in ("within 20 ms %", "error ms", "found %")},
        }
