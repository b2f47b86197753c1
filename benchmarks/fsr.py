"""The insole model on real FSRs, through the whole intake, and on sensors on which nobody walks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import polarity
from benchmarks.baselines import threshold, unbiased
from benchmarks.common import Setting, of_lab, table, times_of
from streamgait import Analysis, Block, Engine, Model, detect, load_model
from streamgait.intake.units.polarity import Polarity
from streamgait.samples import Floats
from streamgait.training.bundled import PAD_SETS, held_out, labs_left_out
from streamgait.training.data.walks import Walk
from streamgait.training.methods import Fold
from streamgait.training.scoring import WalkResult, score

LAB, RATE_HZ, SPEEDS_KM_H = "huang-fsr", 100.0, range(2, 7)
TOLERANCE_S = 0.25
"""This lab's labels lie before the visible rise, by much where only the ball's sensor works."""
PADS = {"heel and ball": [0, 1], "heel": [0]}
STILL_RUNS, STILL_S = 300, 30.0
QUICK = Analysis(symmetry=False)


def run(setting: Setting) -> None:
    table("Real FSRs, within 250 ms", _real_fsrs(setting))
    table("False strikes where nobody walks", _without_steps(setting))


def _real_fsrs(setting: Setting) -> Iterator[dict[str, Any]]:
    people = of_lab(held_out("insole", setting.data, setting.keep), LAB)
    lab = of_lab(labs_left_out("insole", PAD_SETS, setting.data, setting.keep), LAB)

    def without_person(walk: Walk) -> Model:
        return polarity.network_without(setting, polarity.fold_of(walk.person.partition("/")[2]))

    def without_lab(_: Walk) -> Model:
        return polarity.network_without(setting, LAB)

    for sensor, pads in PADS.items():
        feet = list(_feet(people, pads))
        simple = unbiased([(walk.labels, threshold(force, RATE_HZ)) for _, walk, force in feet])
        yield _row(sensor, "threshold", [walk for _, walk, _ in feet], simple)
        for name, folds, network, sign in (
            ("insole", people, without_person, 1),
            ("insole, lab left out", lab, without_lab, 1),
            ("insole, negated", people, without_person, -1),
        ):
            feet = list(_feet(folds, pads))
            found = [_outcome(*foot, network, sign) for foot in feet]
            yield _row(sensor, name, [walk for _, walk, _ in feet], found)


def _feet(folds: Sequence[Fold], pads: list[int]) -> Iterator[tuple[Model, Walk, Floats]]:
    """The sum of these pads of each left foot, unless they are unplugged."""
    for model, _, test in folds:
        for walk in test:
            force = Block.join(list(walk.blocks)).values[:, pads].sum(axis=1)
            if np.ptp(np.percentile(force, [2, 98])):
                yield model, walk, force


def _outcome(
    model: Model, walk: Walk, force: Floats, network: Callable[[Walk], Model], sign: int
) -> WalkResult:
    """The events with no option given. A negated force is scored after its third stride."""
    with patch("streamgait.intake.units.force.Polarity", partial(Polarity, network(walk))):
        columns = {"left_force": sign * force}
        events = detect(columns, model=model, rate_hz=RATE_HZ, analysis=QUICK)
    if sign > 0:
        return walk.labels, events
    until_s = walk.labels.of("heel_strike", "left")[3] - TOLERANCE_S
    return replace(walk.labels, left_out=[(0.0, until_s)]), events


def _row(sensor: str, name: str, walks: list[Walk], found: list[WalkResult]) -> dict[str, Any]:
    total = score(found, "heel_strike", TOLERANCE_S)
    row = {"sensors": sensor, "detector": name, "strikes": total.labelled, "F1": total.f1}
    for speed in SPEEDS_KM_H:
        own = [each for walk, each in zip(walks, found, strict=True) if f"{speed}kmh" in walk.name]
        row[f"{speed} km/h"] = score(own, "heel_strike", TOLERANCE_S).f1
    return row | {
        "scatter ms": round(1e3 * float(np.std(total.errors_s))),
        "delay ms": total.summary()["delay_median_ms"],
    }


def _without_steps(setting: Setting) -> Iterator[dict[str, Any]]:
    """The bundled model, which trained on other random sway, and on no real standing."""
    rng, model = np.random.default_rng(5), load_model("insole")
    signals = {
        f"modelled {kind}": [polarity.still(kind, STILL_S, rng) for _ in range(STILL_RUNS)]
        for kind in ("noise", "drift", "sine sway", "random sway")
    }
    standing = map(polarity.standing, polarity.feet_of(setting.data))
    signals["real standing"] = [own for own in standing if len(own[0]) and own[0][-1] > 1]
    for kind, runs in signals.items():
        ours, simple = [], []
        for times_s, force in runs:
            block = Block(["left_force"], force, times_s)
            ours.append(len(times_of(Engine(model=model, analysis=QUICK).push(block), "left")))
            simple.append(len(times_of(threshold(force, 1 / times_s[1]), "left")))
        minutes = sum(times_s[-1] for times_s, _ in runs) / 60
        yield {
            "signal": kind,
            "minutes": round(minutes),
            "strikes a minute": round(sum(ours) / minutes, 2),
            "runs with any %": round(100 * np.count_nonzero(ours) / len(runs)),
            "threshold: strikes a minute": round(sum(simple) / minutes),
        }
