"""How many sound walks get a warning, as they are and with a rest before them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from benchmarks.common import Setting, table
from benchmarks.rest import REST_S, postures_for, with_rest_before
from streamgait import Block, Hints, StreamgaitError, detect, open_recording
from streamgait.remarks import Remark
from streamgait.samples import Floats


@dataclass(frozen=True)
class WalkSet:
    """A folder's walks. `only` must be found in a file's name, and `hints` is what it lacks."""

    pattern: str
    only: str = ""
    hints: Hints = field(default_factory=Hints)


# Not here: activities other than walking and running; sensors on an arm or the chest, which
# streamgait refuses; and agora, whose arrays are in no format that it reads.
SETS = {
    "huang-fsr": WalkSet("*.gz"),
    "gaitpdb": WalkSet("*_*.txt"),
    "gaitndd": WalkSet("*.hea"),
    "moticon": WalkSet("*.txt"),
    "voisard": WalkSet("*f.txt"),
    "gaitmap": WalkSet("imu_sample.csv", hints=Hints(204.8)),
    "gaitmap markers": WalkSet("mocap_sample.csv", hints=Hints(100)),
    "tripod": WalkSet("??.csv"),
    "ngimu": WalkSet("*.csv"),
    "pyshoe": WalkSet("*.gz"),
    "truong": WalkSet("*.gz"),
    "felius": WalkSet("*.gz"),
    "marpino": WalkSet("*.gz"),
    "smk-stroke": WalkSet("*.gz"),
    "stanford-fog": WalkSet("*.gz"),
    "uniss": WalkSet("*.gz"),
    "voisard-back": WalkSet("*.gz"),
    "mobilised": WalkSet("*.gz"),
    "ryu-thigh": WalkSet("*.gz"),
    "ncsu-stairs": WalkSet("*.gz"),
    "sfu": WalkSet("*.gz", r"_(NW|AS|DS)\d"),
    "hugadb": WalkSet("*.gz", "walking"),
    "dsa": WalkSet("*.gz", "walk|run|stairs"),
    "brajdic": WalkSet("*.gz", "frontpocket|back"),
    "oxford": WalkSet("*.gz", "pocket"),
    "geronimo": WalkSet("*.gz"),
    "neura": WalkSet("*.gz"),
    "geneva": WalkSet("*.c3d"),
    "biomechzoo": WalkSet("*.c3d"),
    "parkinson-c3d": WalkSet("*.c3d"),
    "treadmill-c3d": WalkSet("*.c3d"),
    "c3d-formats": WalkSet("*.[cC]3[dD]"),
    "wood2024": WalkSet("*.txt"),
    "wood2021": WalkSet("*.txt"),
    "gaitphase": WalkSet("*.csv", hints=Hints(200)),
    "trc": WalkSet("*.trc"),
    "toe-targets": WalkSet("*.txt", hints=Hints(100, {"left_toe": "X,Y,Z"})),
    "nikonpic": WalkSet("*.gz"),
    "rbds-running": WalkSet("*.gz"),
}

UNSOUND = {
    "gaitndd/als5.hea": "the right channel dies at 168 s",
    "gaitndd/hunt20.hea": "the right channel is unusable",
    "gaitndd/hunt13.hea": "it has invalid samples",
    "gaitndd/park14.hea": "it has invalid samples",
    "huang-fsr/N24_": "the right sensor is faulty",
    "dsa/p1_stairs": "all channels read 0 for one second in five",
}
"""Walks with a real fault, on which a warning is right. Each key matches the start of a path."""


def run(setting: Setting) -> None:
    rows, listed = [], []
    all_runs, all_warned = Counter[bool](), Counter[bool]()
    for name, walks in SETS.items():
        runs, warned = Counter[bool](), Counter[bool]()
        for path in sound_walks(setting.data, name):
            for posture, warnings in warnings_of(path, walks.hints):
                runs[bool(posture)] += 1
                warned[bool(posture)] += bool(warnings)
                walk = f"{name}/{path.name}"
                listed += [{"walk": walk, "rest": posture or None, "warning": w} for w in warnings]
        rows.append(_row(name, runs, warned))
        all_runs, all_warned = all_runs + runs, all_warned + warned
    table("Sound walks that get a warning", [*rows, _row("all", all_runs, all_warned)])
    table("The warnings", listed)
    table("Left out as unsound", ({"walks": name, "fault": why} for name, why in UNSOUND.items()))


def sound_walks(data: Path, name: str) -> list[Path]:
    return [
        path
        for path in sorted((data / name.split()[0]).glob(SETS[name].pattern))
        if re.search(SETS[name].only, path.name)
        and not f"{name}/{path.name}".startswith(tuple(UNSOUND))
    ]


def warnings_of(path: Path, hints: Hints) -> Iterator[tuple[str, list[str]]]:
    """The warnings for a walk as it is, and then after a rest in each posture."""
    yield "", _warnings(path, hints)
    recording = open_recording(path, replace(hints, invert=False))
    walk = Block.join(list(recording.blocks()))
    for posture in postures_for(walk):
        rested = with_rest_before(walk, posture, np.random.default_rng(0))
        assert rested.times_s is not None
        # Under the file's own names, so that units and axes must be found again.
        columns = dict(zip(recording.channels.values(), rested.values.T, strict=True))
        columns["time [s]"] = rested.times_s
        yield posture, _warnings(columns, replace(hints, rate_hz=None))


def _warnings(source: Path | dict[str, Floats], hints: Hints) -> list[str]:
    remarks: list[Remark] = []
    try:
        detect(source, hints=hints, on_remark=remarks.append)
    except StreamgaitError as error:
        return [f"refused: {error}"]
    return [f"{remark.topic}: {remark}" for remark in remarks if remark.problem]


def _row(name: str, runs: Counter[bool], warned: Counter[bool]) -> dict[str, object]:
    return {
        "set": name,
        "walks": runs[False],
        "warned": warned[False],
        f"after {REST_S:g} s of rest": runs[True],
        "warned then": warned[True],
        "warned %": round(100 * warned.total() / runs.total(), 2),
    }
