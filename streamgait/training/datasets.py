"""The public data sets that the bundled models are trained and tested on, with their credits."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.training.labelled import load_walk
from streamgait.training.walks import Walk


@dataclass(frozen=True)
class DataSet:
    pattern: str
    person: str
    credit: str
    labelled: bool = True
    hints: Hints | None = None


DATA_SETS = {
    "gaitndd": DataSet("*.hea", ".*", "Hausdorff et al., PhysioNet, doi:10.13026/C27G6C, ODC-By"),
    "voisard": DataSet("*f.txt", r"^\d+", "Voisard et al., IPOL 2023"),
    "geneva": DataSet("*.c3d", "^[^_]+", "Laboratory of Kinesiology, Geneva, SofameH@CK 2019"),
    "biomechzoo": DataSet("*.c3d", r"^HC\d+", "Dixon et al. 2017, MIT"),
    "parkinson-c3d": DataSet("*.c3d", "^[^_]+", "Shida et al. 2023, CC BY"),
    "treadmill-c3d": DataSet("*.c3d", r"^WBDS\d+", "Fukuchi et al. 2018, CC BY; gaitalytics, MIT"),
    "wood2024": DataSet("*.txt", ".*", "Wood, Kim and Morton, eNeuro 2024", False),
    "wood2021": DataSet("*.txt", ".*", "Wood, Morton and Kim, eNeuro 2021", False),
    "gaitphase": DataSet("*.csv", "^[^_]+", "Hebenstreit et al. 2014", False, Hints(200)),
    "toe-targets": DataSet(
        "*.txt",
        ".*",
        "alveana/Gait-MTC-segmentation-analysis",
        False,
        Hints(100, {"left_toe": "X,Y,Z"}),
    ),
    "gaitpdb": DataSet(
        "*_*.txt", "^[^_]+", "Hausdorff et al., PhysioNet, doi:10.13026/C24H3N, ODC-By", False
    ),
    "nikonpic": DataSet("*_level*.gz", "^[^_]+", "NikonPic/imu_gait_analysis", False),
    "moticon": DataSet("*.txt", "^", "Moticon ReGo, Apache-2.0", False),
}
OPEN_MARKER_SETS = ("biomechzoo", "parkinson-c3d", "treadmill-c3d")
"""Only these may leave pieces of themselves, such as shapelets, in a bundled model."""
MARKER_SETS = ("geneva", *OPEN_MARKER_SETS)


def load_sets(folder: Path, *names: str) -> list[Walk]:
    return [walk for name in names for walk in _load_set(folder, name)]


@cache
def _load_set(folder: Path, name: str) -> list[Walk]:
    data_set = DATA_SETS[name]
    paths = sorted((folder / name).glob(data_set.pattern))
    if not paths:
        raise DataError(f"{folder / name}: the data set is not there; docs/training.md says where")
    hints = replace(data_set.hints or Hints(), invert=False)  # All these sets' forces rise.
    walks = [load_walk(path, hints, data_set.person, data_set.labelled) for path in paths]
    partial = name == "geneva"  # Only steps on a force plate are labelled.
    return [
        replace(walk, person=f"{name}/{walk.person}", labels=replace(walk.labels, partial=partial))
        for walk in walks
    ]
