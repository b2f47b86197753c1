"""Wu's Table 1 on gaitpdb, the change alarm, and stride phases against PhysioNet's series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import Setting, of_lab, table
from firmware_sim.walker import Walker
from streamgait import Analysis, Block, Engine, Event, Stride, SymmetryChange
from streamgait.training import symmetry
from streamgait.training.bundled import held_out
from streamgait.training.datasets import load_sets
from streamgait.training.walks import Walk

PERMUTATIONS = 99
PATIENCE_STRIDES = 20


def run(setting: Setting) -> None:
    controls = [walk for walk in load_sets(setting.data, "gaitpdb") if "Co" in walk.name]
    patterns = _patterns(controls)
    table(
        f"Table 1: left against right in the {len(controls)} gaitpdb controls, folds by person",
        (
            {
                "classifier": name,
                "paper": symmetry.PUBLISHED[name],
                **symmetry.separation(classifier, patterns, PERMUTATIONS).figures(),
            }
            for name, classifier in symmetry.CLASSIFIERS.items()
        ),
    )
    rng, rows = np.random.default_rng(0), []
    for cut in (0, 5, 10, 20):
        altered = _patterns(
            [replace(walk, blocks=[_lighter(walk, 0, cut / 100, 0)]) for walk in controls]
        )
        shuffled = np.mean(
            [symmetry.roc_area(symmetry.kernel_pca, altered.swapped(rng)) for _ in range(40)]
        )
        rows.append(
            {
                "left load cut by %": cut,
                "ROC area": round(symmetry.roc_area(symmetry.kernel_pca, altered), 2),
                "sides shuffled": round(shuffled, 2),
            }
        )
    table("Kernel PCA with a known asymmetry added", rows)
    table("symmetry_change", _alarms(controls))
    table(
        "Mean phases of the 16 gaitndd controls against their .ts files, people held out",
        _phases(setting),
    )


def _patterns(walks: Sequence[Walk]) -> symmetry.Patterns:
    return symmetry.Patterns.of_people(
        symmetry.stances_by_person(walks, None, Analysis(details=True))
    )


def _lighter(walk: Walk, column: int, cut: float, from_share: float) -> Block:
    block = Block.join(walk.blocks)
    block.values[int(from_share * len(block)) :, column] *= 1 - cut
    return block


def _in_time(events: Sequence[Event], start_s: float, side: str, measures: Sequence[str]) -> bool:
    strides_s = [
        e.time_s for e in events if isinstance(e, Stride) and e.side == side and e.time_s > start_s
    ]
    until_s = strides_s[:PATIENCE_STRIDES][-1]
    return any(
        isinstance(e, SymmetryChange)
        and e.measure in measures
        and e.side == side
        and start_s < e.time_s <= until_s
        for e in events
    )


def _alarms(controls: Sequence[Walk]) -> Iterator[dict[str, Any]]:
    def any_alarm(block: Block) -> bool:
        return any(isinstance(event, SymmetryChange) for event in Engine().push(block))

    cases = {
        "real, one side's load cut by 10% from the middle: named within 20 strides": [
            _in_time(
                Engine().push(block := _lighter(walk, column, 0.1, 0.5)),
                len(block) / 200,
                side,
                ("fz1", "fz3"),
            )
            for walk in controls
            for column, side in enumerate(("left", "right"))
        ],
        "synthetic, left stance 5% longer: named within 20 strides": [
            _in_time(
                Engine().push(Walker(seed, limp=1.05, limp_from_s=60).read(120)),
                60,
                "left",
                ("stance",),
            )
            for seed in range(50)
        ],
        "real, unaltered: any alarm": [any_alarm(Block.join(walk.blocks)) for walk in controls],
        "synthetic, unaltered: any alarm": [
            any_alarm(Walker(seed).read(120)) for seed in range(50)
        ],
    }
    for name, raised in cases.items():
        yield {
            "walks": name,
            "count": len(raised),
            "raised %": round(100 * float(np.mean(raised)), 1),
        }


def _phases(setting: Setting) -> Iterator[dict[str, Any]]:
    columns = {"stride_s": 1, "swing_s": 3, "stance_s": 7}
    differences = []
    for model, _, test in of_lab(held_out("insole", setting.data, setting.keep), "gaitndd"):
        for walk in (walk for walk in test if "control" in walk.name):
            series = np.loadtxt(setting.data / "gaitndd" / f"{walk.name}.ts")
            inside = [
                e
                for e in walk.events(model)
                if isinstance(e, Stride) and series[0, 0] - 0.9 < e.time_s < series[-1, 0] + 0.1
            ]
            differences.append(
                [
                    [
                        np.nanmean(
                            np.array([getattr(s, phase) for s in inside if s.side == side], float)
                        )
                        - series[:, column + shift].mean()
                        for phase, column in columns.items()
                    ]
                    for shift, side in enumerate(("left", "right"))
                ]
            )
    sizes_ms = np.abs(differences) * 1e3
    for foot, side in enumerate(("left", "right")):
        for at, phase in enumerate(columns):
            own = sizes_ms[:, foot, at]
            yield {
                "foot": side,
                "phase": phase.removesuffix("_s"),
                "mean difference ms": round(own.mean(), 1),
                "largest ms": round(own.max(), 1),
                "records within 10 ms": int((own <= 10).sum()),
            }
