"""The insole models on gaitndd, the paper's Table II, and other hardware."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.baselines import threshold
from benchmarks.common import Setting, table, times_of
from streamgait import Event
from streamgait.channels import SIDES
from streamgait.samples import Floats
from streamgait.training.bundled import PANT_RECORDS, held_out
from streamgait.training.datasets import load_sets
from streamgait.training.methods import outcomes
from streamgait.training.scoring import Outcome, match, score
from streamgait.training.walks import Walk

# Pant and Krishnan's Table II, control1 to control16: errors in units of 1e-4 s.
PAPER_MEAN_ERRORS = (2, 9, 4, 2, 4, 7, 4, 10, 1.2, 1.3, 6, 12, 4, 15, 5, 0)
PAPER_SD_ERRORS = (
    1.8,
    1.13,
    3.31,
    0.34,
    6.52,
    1.47,
    0.26,
    0.35,
    0.21,
    1.45,
    2.58,
    0.3,
    0.46,
    3.61,
    7.77,
    2.25,
)
DEVELOPMENT_FOLDS = 2
INSPECTED = {"control2", "hunt10"}
"""A rule was corrected after a look at each of these, so they count as used in design."""


def run(setting: Setting) -> None:
    folds, walks = (
        held_out("insole", setting.data, setting.keep),
        load_sets(setting.data, "gaitndd"),
    )
    pant = held_out("pant2014", setting.data)
    simple = {w.name: (w.labels, threshold(_left(w), 300.0)) for w in walks}
    unseen = [
        (model, training, [walk for walk in test if walk.name not in INSPECTED])
        for model, training, test in folds[DEVELOPMENT_FOLDS:]
    ]
    untouched = [simple[walk.name] for *_, test in unseen for walk in test]
    table(
        "gaitndd, left foot, people held out",
        [
            _row("insole, all 49", outcomes(folds)),
            _row("threshold, all 49", list(simple.values())),
            _row(f"insole, the {len(untouched)} not used in design", outcomes(unseen)),
            _row("threshold, the same", untouched),
            _row("pant2014, the 42 not trained on", outcomes(pant)),
        ],
    )
    default = {walk.name: walk.events(model) for model, _, test in folds for walk in test}
    controls = sorted((w for w in walks if "control" in w.name), key=lambda w: int(w.name[7:]))
    errors = np.array(
        [
            [*_stride_errors(w, w.events(pant[0][0])), *_stride_errors(w, default[w.name])]
            for w in controls
        ]
    )
    errors = np.column_stack([PAPER_MEAN_ERRORS, errors[:, ::2], PAPER_SD_ERRORS, errors[:, 1::2]])
    names = [w.name + "*" * (w.name in PANT_RECORDS) for w in controls]
    columns = [
        f"{what}: {who}" for what in ("mean", "SD") for who in ("paper", "pant2014", "insole")
    ]
    rows = [
        *zip(names, errors, strict=True),
        ("average", errors.mean(axis=0)),
        ("median", np.median(errors, axis=0)),
    ]
    table(
        "Table II: error of the stride time's mean and SD, in 1e-4 s (* trained pant2014)",
        (
            {"record": name} | dict(zip(columns, values.round(1).tolist(), strict=True))
            for name, values in rows
        ),
    )
    table("gaitpdb without retraining, against the force crossing 50 N", _other_hardware(setting))


def _left(walk: Walk) -> Floats:
    return np.concatenate([block.values[:, 0] for block in walk.blocks])


def _row(name: str, found: Sequence[Outcome]) -> dict[str, Any]:
    near = score(found, "heel_strike", 0.05).summary()
    return {
        "model": name,
        "strikes": near["labelled"],
        "F1 50 ms": near["f1"],
        "F1 100 ms": score(found, "heel_strike", 0.1).summary()["f1"],
        "error ms": near["error_ms"],
        "delay median ms": near["delay_median_ms"],
        "delay p99 ms": near["delay_p99_ms"],
        "toe off F1 100 ms": score(found, "toe_off", 0.1).summary()["f1"] or None,
    }


def _stride_errors(walk: Walk, events: list[Event]) -> tuple[float, float]:
    """As in the paper, from the differences of all strikes in the labelled span."""
    truth_s = walk.labels.of("heel_strike", "left")
    found_s = times_of(events, "left")
    found_s = found_s[walk.labels.covers("heel_strike", "left", found_s, 0.1)]
    true, found = np.diff(truth_s), np.diff(found_s)
    return abs(true.mean() - found.mean()) * 1e4, abs(true.std() - found.std()) * 1e4


def crossings_s(times_s: Floats, force_n: Floats) -> Floats:
    """Where the force rises through 50 N after 100 ms below it, and goes on to 200 N."""
    rising = np.flatnonzero((force_n[1:] >= 50) & (force_n[:-1] < 50)) + 1
    steps = [
        at
        for at in rising
        if force_n[max(at - 10, 0) : at].max() < 50 and force_n[at : at + 40].max() > 200
    ]
    return np.take(times_s, np.array(steps, int))


def _other_hardware(setting: Setting) -> Iterator[dict[str, Any]]:
    walks = load_sets(setting.data, "gaitpdb")
    for model in ("insole", "pant2014", "threshold"):
        counts = np.zeros(3)
        for walk in walks:
            (block,) = walk.blocks
            assert block.times_s is not None
            for column, side in enumerate(SIDES[:2]):
                force_n = block.values[:, column]
                events = (
                    threshold(force_n, 100.0, side) if model == "threshold" else walk.events(model)
                )
                truth_s, found_s = crossings_s(block.times_s, force_n), times_of(events, side)
                counts += len(match(truth_s, found_s, 0.05)), len(truth_s), len(found_s)
        yield {
            "model": model,
            "crossings": int(counts[1]),
            "strikes within 50 ms of one, %": round(100 * counts[0] / counts[2], 2),
            "crossings with such a strike, %": round(100 * counts[0] / counts[1], 2),
        }
