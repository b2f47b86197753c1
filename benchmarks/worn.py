"""The real walks that have a foot IMU and a marker or position beside it, and those without."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Setting
from streamgait import Block, open_recording
from streamgait.channels import Side, parse_channel
from streamgait.recordings.recording import Labels
from streamgait.samples import Floats
from streamgait.training.data.walks import Walk

IMU_ONLY = {
    "voisard": "*f.txt",
    "truong": "*.gz",
    "smk-stroke": "*_foot.csv.gz",
    "tripod": "?F.csv",
    "moticon": "*.txt",
}


@dataclass(frozen=True)
class Paired:
    """The same walk twice. In pyshoe the second is the sensor's own position, called a toe."""

    lab: str
    person: str
    imu: Walk
    markers: Walk

    def toe_m(self, side: Side, times_s: Floats) -> Floats:
        block = part(self.markers, "toe", side=side).blocks[0]
        assert block.times_s is not None
        own_s = block.times_s - block.times_s[0]
        return np.column_stack([np.interp(times_s, own_s, axis) / 1000 for axis in block.values.T])


def part(walk: Walk, *roles: str, side: Side = None) -> Walk:
    block = Block.join(walk.blocks)
    channels = enumerate(map(parse_channel, block.channels))
    kept = [at for at, c in channels if c.role in roles and side in (None, c.side)]
    own = Block([block.channels[at] for at in kept], block.values[:, kept], block.times_s)
    return Walk(walk.name, walk.person, [own], Labels())


def _walk(path: Path) -> Walk:
    recording = open_recording(path)
    return Walk(recording.name, recording.name.split("_")[0], list(recording.blocks()), Labels())


def paired_walks(setting: Setting) -> Iterator[Paired]:
    for lab in ("geronimo", "neura", "pyshoe"):
        for path in sorted(setting.data.glob(f"{lab}/*.gz")):
            walk = markers = _walk(path)
            if lab == "pyshoe":
                table = pd.read_csv(path)
                names = [f"right_toe_{axis} [mm]" for axis in "xyz"]
                block = Block(names, table.filter(like="position"), table.iloc[:, 0])
                markers = Walk(walk.name, walk.person, [block], Labels())
            yield Paired(lab, walk.person, part(walk, "acc", "gyr"), part(markers, "toe", "heel"))
    imu = setting.walk("gaitmap/imu_sample.csv", 204.8)
    yield Paired("gaitmap", "gaitmap", imu, setting.walk("gaitmap/mocap_sample.csv", 100))


def imu_walks(setting: Setting, lab: str) -> Iterator[Walk]:
    for path in sorted(setting.data.glob(f"{lab}/{IMU_ONLY[lab]}")):
        yield part(_walk(path), "acc", "gyr")
