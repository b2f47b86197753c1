"""The IMU model on voisard in folds, and on four other sets without retraining."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from benchmarks.baselines import unbiased, zero_crossing
from benchmarks.common import Setting, ask_peer, contacts, figures, of_lab, table, times_of
from streamgait import Block, Event, detect
from streamgait.channels import SIDES, Side, vector
from streamgait.recordings.recording import Labels
from streamgait.samples import Floats
from streamgait.training.bundled import held_out
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import Walk
from streamgait.training.methods import outcomes
from streamgait.training.scoring import WalkResult, match, score

DEVELOPMENT_FOLDS = 1


def run(setting: Setting) -> None:
    folds = of_lab(held_out("imu", setting.data, setting.keep), "voisard", "foot")
    walks = load_sets(setting.data, "voisard")
    feet = {
        f"{walk.name} {walk.labels.sides()[0]}": (walk, walk.labels.sides()[0]) for walk in walks
    }
    signals = as_gaitmap_wants(walks)
    rows: dict[str, list[WalkResult]] = {
        "imu, all 13 people": outcomes(folds),
        "imu, the 8 not used in design": outcomes(folds[DEVELOPMENT_FOLDS:]),
        "acc, all 13 people": outcomes(
            of_lab(held_out("acc", setting.data, setting.keep), "voisard", "foot")
        ),
        "zero crossing": unbiased(
            [
                (w.labels, zero_crossing(-signals[name][:, 4], 100.0, side))
                for name, (w, side) in feet.items()
            ]
        ),
    }
    peer = ask_peer(setting.gaitmap, "herzer.py", signals) if setting.gaitmap else {}
    if peer:
        rows["gaitmap Herzer"] = unbiased(
            [
                (walk.labels, contacts(side, peer[name]["strikes_s"], peer[name]["toe_offs_s"]))
                for name, (walk, side) in feet.items()
            ]
        )
    table(
        "voisard, turns left out, within 100 ms",
        ({"model": name, **figures(found)} for name, found in rows.items()),
    )
    table("Other sets without retraining, within 100 ms", _other_sets(setting))
    table("tripod: stride times against OptoGait", _tripod(setting))
    table("A random rotation of the sensor", [_rotation(walks)])


def as_gaitmap_wants(walks: Sequence[Walk]) -> dict[str, Floats]:
    """Each foot's signal, with x forwards and y to the left. In voisard both are reversed."""
    return {
        f"{walk.name} {side}": _signal(walk, side)
        * np.tile([-1, -1, 1] if walk.lab == "voisard" else [1, 1, 1], 2)
        for walk in walks
        for side in dict.fromkeys(channel.side for channel in walk.channels)
    }


def _signal(walk: Walk, side: Side) -> Floats:
    signal = walk.signal(side, vector("acc", "gyr"), 100.0, 0.2)
    assert signal is not None
    return signal


def _labels_of(events: list[Event]) -> Labels:
    labels = Labels()
    for event in events:
        labels.add(event.type, event.side, event.time_s)
    return labels


def _gaitmaps_walk(setting: Setting) -> Walk:
    walk, labels = setting.walk("gaitmap/imu_sample.csv", 204.8), Labels()
    for row in pd.read_csv(setting.data / "gaitmap/stride_events_sample.csv").to_dict("records"):
        for kind, column in (("heel_strike", "ic"), ("heel_strike", "pre_ic"), ("toe_off", "tc")):
            if np.isfinite(row[column]):
                labels.add(kind, row["foot"], row[column] / 204.8)
    return replace(walk, labels=labels)


def on_gaitmaps_walk(setting: Setting) -> tuple[list[WalkResult], list[WalkResult]]:
    """What the bundled model finds there, and what the zero crossing does."""
    walk = _gaitmaps_walk(setting)
    simple = [e for s in SIDES[:2] for e in zero_crossing(-_signal(walk, s)[:, 4], 100.0, s)]
    return [(walk.labels, walk.events("imu"))], [(walk.labels, simple)]


def _other_sets(setting: Setting) -> Iterator[dict[str, Any]]:
    walk = _gaitmaps_walk(setting)
    labels, ours = walk.labels, walk.events("imu")
    markers = setting.walk("gaitmap/mocap_sample.csv", 100).events("markers")
    found: dict[str, list[WalkResult]] = {}
    if setting.gaitmap:
        signals = {str(side): _signal(walk, side) for side in SIDES[:2]}
        peer = ask_peer(setting.gaitmap, "herzer.py", signals)
        theirs = [
            event
            for side in SIDES[:2]
            for event in contacts(side, peer[side]["strikes_s"], peer[side]["toe_offs_s"])
        ]
        found["gaitmap labels: Herzer"] = unbiased([(labels, theirs)])
    found["gaitmap labels: our marker model"] = [(labels, markers)]
    found["our marker model's events: imu"] = [(_labels_of(markers), ours)]
    found["Moticon's pressure: imu"] = [
        (_labels_of(w.events("insole")), w.events("imu"))
        for w in load_sets(setting.data, "moticon")
    ]
    for name, outcome in found.items():
        yield {
            "reference: model": name,
            "recall": round(score(outcome, "heel_strike", 0.1).recall, 4),
            **figures(outcome),
        }
    for path in sorted(setting.data.glob("agora/*.npz")):
        with np.load(path) as arrays:
            swinging, times_s = arrays["labels"] == 3, arrays["time"] - arrays["time"][0]
            strikes_s = times_s[1:][swinging[:-1] & ~swinging[1:]]
            outcome = [(Labels({("heel_strike", None): strikes_s.tolist()}), detect(arrays))]
        strides_s = np.diff(strikes_s)
        odd = np.mean(np.abs(strides_s / np.median(strides_s) - 1) > 0.25)
        recall = round(score(outcome, "heel_strike", 0.1).recall, 4)
        yield {
            "reference: model": f"agora {path.stem} ({odd:.0%} odd label strides): imu",
            "recall": recall,
            **figures(outcome),
        }


def _tripod(setting: Setting) -> Iterator[dict[str, Any]]:
    rows = pd.read_csv(setting.data / "tripod/optogait.csv")
    rows = rows[rows["L/R"].isin(["L", "R"])]
    for name, side in (("LF", SIDES[0]), ("RF", SIDES[1]), ("LS", SIDES[0])):
        truth_s = (rows["Split"] - rows["Split"].iloc[0] + 5.88281)[
            rows["L/R"] == name[0]
        ].to_numpy()
        found_s = times_of(setting.walk(f"tripod/{name}.csv").events("imu"), side)
        pairs = np.array(match(truth_s, found_s, 0.25))
        errors_s = (np.diff(found_s[pairs[:, 1]]) - np.diff(truth_s[pairs[:, 0]]))[
            np.diff(pairs[:, 0]) == 1
        ]
        yield {
            "sensor": name,
            "strikes found": len(found_s),
            "strides matched": len(errors_s),
            "mean difference ms": round(1e3 * errors_s.mean(), 2),
            "mean absolute difference ms": round(1e3 * np.abs(errors_s).mean(), 1),
        }


def _rotation(walks: list[Walk]) -> dict[str, Any]:
    total = kept = 0
    for seed, walk in enumerate(walks):
        block = Block.join(walk.blocks)
        values = Rotation.random(None, seed).apply(block.values.reshape(-1, 3)).reshape(-1, 6)
        turned = Walk("", "", [Block(block.channels, values, block.times_s)], walk.labels)
        for kind in ("heel_strike", "toe_off"):
            before, after = (
                times_of(w.events("imu"), walk.labels.sides()[0], kind) for w in (walk, turned)
            )
            total, kept = (
                total + max(len(before), len(after)),
                kept + len(match(before, after, 0.01)),
            )
    return {"events": total, "moved by at most one sample, %": 100 * kept / total}
