"""Wu's Table 1 on gaitpdb, the change alarm, and stride phases against PhysioNet's series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from benchmarks.common import Setting, of_lab, table
from firmware_sim.walker import Walker
from streamgait import Analysis, Block, Engine, Event, Stride, SymmetryChange
from streamgait.training import symmetry
from streamgait.training.bundled import held_out
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import Walk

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
    others = [walk for walk in load_sets(setting.data, "gaitndd") if "control" in walk.name]
    patients = [walk for walk in load_sets(setting.data, "gaitpdb") if "Pt" in walk.name]
    table("symmetry_change in healthy walks", _false_alarms(controls, others))
    table("symmetry_change in altered walks", _true_alarms(_halves(controls)[1], patients))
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


def _halves(walks: Sequence[Walk]) -> tuple[list[Walk], list[Walk]]:
    """The people on whom the alarm was tuned, and the rest."""
    ordered = sorted(walks, key=lambda walk: walk.name)
    return ordered[::2], ordered[1::2]


def _false_alarms(*labs: Sequence[Walk]) -> Iterator[dict[str, Any]]:
    for lab in labs:
        for title, walks in zip(("in tuning", "outside tuning"), _halves(lab), strict=True):
            engines = [Engine() for _ in walks]
            alarms = sum(
                isinstance(event, SymmetryChange)
                for walk, engine in zip(walks, engines, strict=True)
                for event in engine.push(Block.join(walk.blocks))
            )
            hours = sum(engine.duration_s for engine in engines) / 3600
            yield {
                "walks": f"{lab[0].lab}, {title}",
                "people": len(walks),
                "hours": round(hours, 2),
                "alarms": alarms,
                "alarms an hour": round(alarms / hours, 1),
            }


def _true_alarms(controls: Sequence[Walk], patients: Sequence[Walk]) -> Iterator[dict[str, Any]]:
    def lightened(walks: Sequence[Walk]) -> Iterator[bool]:
        for walk, (column, side) in product(walks, enumerate(("left", "right"))):
            block = _lighter(walk, column, 0.1, 0.5)
            yield _in_time(Engine().push(block), len(block) / 200, side, ("fz1", "fz3"))

    limping = (Walker(seed, limp=1.05, limp_from_s=60).read(120) for seed in range(50))
    cases = {
        "gaitpdb, outside tuning: one side's load cut by 10%": list(lightened(controls)),
        "its patients, in tuning: the same": list(lightened(patients)),
        "synthetic: left stance 5% longer": [
            _in_time(Engine().push(block), 60, "left", ("stance",)) for block in limping
        ],
    }
    for name, named in cases.items():
        share = round(100 * float(np.mean(named)), 1)
        yield {"walks": name, "count": len(named), "named within 20 strides %": share}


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
