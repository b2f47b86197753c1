"""One row for each sensor and placement, on a lab that the model never saw."""

from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks import imu, insole, placements
from benchmarks.baselines import unbiased
from benchmarks.common import Setting, figures, table
from streamgait.training.data.datasets import load_sets
from streamgait.training.scoring import WalkResult


def run(setting: Setting) -> None:
    table("Labs outside training", _rows(setting))


def _rows(setting: Setting) -> Iterator[dict[str, Any]]:
    ours, simple = insole.on_other_hardware(setting)
    yield _timed("insole", "gaitpdb", "force at 50 N", ours, "threshold", simple)

    ours, simple = imu.on_gaitmaps_walk(setting)
    yield _timed("IMU, foot", "gaitmap", "markers", ours, "zero crossing", simple)

    runs = placements.runs_of(setting)
    counts = {row["set"].rstrip("*"): row for row in placements.counts(runs)}
    for sensor, model, name in (
        ("IMU, foot", "imu", "smk-stroke: foot"),
        ("accelerometer, foot", "acc", "smk-stroke: foot"),
        ("IMU, shank", "imu", "smk-stroke: shank"),
    ):
        row = counts[name]
        yield {
            **_head(sensor, name.partition(":")[0], "count"),
            "strikes": row["steps"],
            "F1": row[f"{model}: F1"],
            **({"baseline": "zero crossing"} if model == "imu" else {}),
            "its F1": row["zero crossing: F1"] if model == "imu" else None,
        }

    walks = runs.walks("ryu-thigh")
    ours = [(walk.labels, runs.of("imu", walk)) for walk in walks]
    simple = [(walk.labels, placements.by_zero_crossing(walk)) for walk in walks]
    yield _timed("IMU, thigh", "ryu-thigh", "heel pressure", ours, "zero crossing", simple)

    walks = runs.walks("mobilised")
    ours = [(walk.labels, runs.of("imu", walk)) for walk in walks]
    yield _timed("IMU, trunk, with sides", "mobilised", "INDIP", ours)
    ours = [placements.sideless(*each) for each in ours]
    peer = placements.ionescu(setting.mobgap, walks) if setting.mobgap else []
    yield _timed("IMU, trunk, without", "mobilised", "INDIP", ours, "mobgap", peer)

    walks = [walk for walk in load_sets(setting.data, "nikonpic-all") if "level" in walk.name]
    for sensor, model in (("heel and toe markers", "markers"), ("toe marker", "toe")):
        ours = [(walk.labels, walk.events(model)) for walk in walks]
        yield _timed(sensor, "nikonpic", "foot at 0.5 m/s", ours)


def _head(sensor: str, lab: str, reference: str) -> dict[str, Any]:
    return {"sensor": sensor, "lab": lab, "reference": reference}


def _timed(
    sensor: str,
    lab: str,
    reference: str,
    ours: Sequence[WalkResult],
    baseline: str = "",
    theirs: Sequence[WalkResult] = (),
) -> dict[str, Any]:
    own = figures(ours)
    row = _head(sensor, lab, reference)
    row |= {key: own[key] for key in ("strikes", "F1", "error ms", "bias ms", "delay ms")}
    if theirs:
        other = figures(unbiased(theirs))
        row |= {"baseline": baseline, "its F1": other["F1"], "its error ms": other["error ms"]}
    return row
