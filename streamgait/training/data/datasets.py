"""The public data sets that the bundled models are trained and tested on, with their credits."""

import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.training.data.walks import Walk, load_walk


@dataclass(frozen=True)
class DataSet:
    """Describes a public data set: where its files are, how to read them and whom to credit.

    The glob `pattern` finds its files in `folder`, which by default is named like the set. Only
    files whose names contain the regular expression `only` are used, and the regular expression
    `person` picks the walker out of a name. `place` is where its IMUs are worn. Its labels lie
    about `scatter_s` from the true events.
    """

    pattern: str
    person: str
    credit: str
    labelled: bool = True
    hints: Hints | None = None
    folder: str = ""
    only: str = ""
    place: str = ""
    scatter_s: float = 0.01


def _by_place(folder: str, whole: DataSet, *places: str) -> dict[str, DataSet]:
    """Split a data set whose trials have a file for each sensor into one set for each place."""
    return {
        f"{folder}-{word}": replace(
            whole, folder=folder, only=f"{whole.only}.*{word}", place=word.replace("back", "trunk")
        )
        for word in places
    }


_FIRST_WORD = "^[^_]+"
_PRESSURE_SCATTER_S = 0.04
"""The scatter of labels that come from pressure sensors."""
_DSA = DataSet("*.gz", _FIRST_WORD, "Barshan and Altun, UCI", False, folder="dsa", place="thigh")
_HUGADB = DataSet("*.gz", _FIRST_WORD, "Chereshnev and Kertesz-Farkas 2017", False, folder="hugadb")
_GENEVA = DataSet("*.c3d", _FIRST_WORD, "Laboratory of Kinesiology, Geneva, SofameH@CK 2019")
_RYU = DataSet(
    "*.gz",
    _FIRST_WORD,
    "hyungseok-ryu/raw-imu-fsr-stroke-walking-dataset",
    place="thigh",
    scatter_s=_PRESSURE_SCATTER_S,
)
_GAITPDB = DataSet(
    "*_*.txt", _FIRST_WORD, "Hausdorff et al., PhysioNet, doi:10.13026/C24H3N, ODC-By", False
)
_PADS = {"left_force": "2,3,4,5,6,7,8,9", "right_force": "10,11,12,13,14,15,16,17"}
"""gaitpdb's columns of single pads, from the heel to the toe, in place of their sums."""
_ARMS = {"left_ankle": "LWRA", "left_knee": "LELB", "right_ankle": "RWRA", "right_knee": "RELB"}
"""Gives a forearm's markers the names of a shank's, so that an IMU can be simulated on it."""

DATA_SETS = {
    "gaitndd": DataSet("*.hea", ".*", "Hausdorff et al., PhysioNet, doi:10.13026/C27G6C, ODC-By"),
    "voisard": DataSet("*f.txt", r"^\d+", "Voisard et al., IPOL 2023", place="foot"),
    "geneva": _GENEVA,
    "geneva-arms": replace(_GENEVA, hints=Hints(channels=_ARMS), folder="geneva", place="wrist"),
    "biomechzoo": DataSet("*.c3d", r"^HC\d+", "Dixon et al. 2017, MIT"),
    "parkinson-c3d": DataSet("*.c3d", _FIRST_WORD, "Shida et al. 2023, CC BY"),
    "treadmill-c3d": DataSet("*.c3d", r"^WBDS\d+", "Fukuchi et al. 2018, CC BY; gaitalytics, MIT"),
    "wood2024": DataSet("*.txt", ".*", "Wood, Kim and Morton, eNeuro 2024", False),
    "wood2021": DataSet("*.txt", ".*", "Wood, Morton and Kim, eNeuro 2021", False),
    "gaitphase": DataSet("*.csv", _FIRST_WORD, "Hebenstreit et al. 2014", False, Hints(200)),
    "toe-targets": DataSet(
        "*.txt",
        ".*",
        "alveana/Gait-MTC-segmentation-analysis",
        False,
        Hints(100, {"left_toe": "X,Y,Z"}),
    ),
    "gaitpdb": _GAITPDB,
    "gaitpdb-pads": replace(_GAITPDB, hints=Hints(channels=_PADS), folder="gaitpdb"),
    # N25's faster walks are copies of four other people's, and would carry those across folds.
    "huang-fsr": DataSet("*.gz", _FIRST_WORD, "huangliping-1975/Gait-phase", only="^(?!N25_[3-6])"),
    "nikonpic": DataSet("*_level*.gz", _FIRST_WORD, "NikonPic/imu_gait_analysis", False),
    "moticon": DataSet("*.txt", "^", "Moticon ReGo, Apache-2.0", False),
    "nikonpic-all": DataSet(
        "*.gz", _FIRST_WORD, "NikonPic/imu_gait_analysis", folder="nikonpic", scatter_s=0.015
    ),
    "rbds-running": DataSet("*.gz", _FIRST_WORD, "Fukuchi et al., PeerJ 5:e3298, CC BY"),
    "voisard-back": DataSet("*.gz", r"^v0?(\d+)", "Voisard et al., IPOL 2023", place="trunk"),
    "mobilised": DataSet(
        "*.gz", _FIRST_WORD, "Mobilise-D, mobgap, Apache-2.0", place="trunk", scatter_s=0.03
    ),
    "ryu-thigh": _RYU,
    # ryu-thigh's first walker loads the heel 0.35 s after the foot lands.
    "ryu-thigh-on-time": replace(_RYU, folder="ryu-thigh", only="SUB[2-9]"),
    **_by_place(
        "marpino",
        DataSet("*.gz", _FIRST_WORD, "Marpino/Walking-dataset", scatter_s=_PRESSURE_SCATTER_S),
        *("foot", "shank", "thigh", "back"),
    ),
    **_by_place(
        "smk-stroke",
        DataSet("*.gz", _FIRST_WORD, "Ensink et al., Sensors 24:710, MIT", False),
        *("foot", "shank", "back"),
    ),
    **_by_place(
        "stanford-fog",
        DataSet("*.gz", _FIRST_WORD, "stanfordnmbl/imu-fog-detection, BSD-3-Clause", False),
        *("foot", "shank", "back"),
    ),
    **_by_place("hugadb", replace(_HUGADB, only="walking"), "foot", "shank"),
    "hugadb-cycling": replace(_HUGADB, only="bicycling", place="shank"),
    "pyshoe": DataSet("*.gz", _FIRST_WORD, "Wagstaff, Peretroukhin and Kelly", False, place="foot"),
    "ncsu-stairs": DataSet(
        "*.gz",
        _FIRST_WORD,
        "mitanachien/Terrain-Identification-for-Time-Series-Data",
        False,
        place="shank",
    ),
    "sfu": DataSet(
        "*.gz", _FIRST_WORD, "Simon Fraser University's IMU fall data", False, place="shank"
    ),
    "dsa-walking": replace(_DSA, only="walk|run|stairs-up"),
    "dsa-idle": replace(_DSA, only="sitting|standing|lying|still|rowing|cycling|cross-trainer"),
    "truong": DataSet(
        "*.gz", _FIRST_WORD, "Truong et al., IPOL 2019, CC BY-NC-SA", False, place="foot"
    ),
}
OPEN_MARKER_SETS = ("biomechzoo", "parkinson-c3d", "treadmill-c3d")
"""The marker sets with open licences. Only from these may a bundled model hold pieces of data, such
as shapelets."""
MARKER_SETS = ("geneva", *OPEN_MARKER_SETS)


def load_sets(folder: Path, *names: str) -> list[Walk]:
    """The walks of the named data sets under `folder`. Each person is named as `lab/person`."""
    return [walk for name in names for walk in _load_set(folder, name)]


@cache
def _load_set(folder: Path, name: str) -> list[Walk]:
    data_set = DATA_SETS[name]
    folder /= data_set.folder or name
    files = sorted(folder.glob(data_set.pattern))
    paths = [path for path in files if re.search(data_set.only, path.name)]
    if not paths:
        raise DataError(f"{folder}: the data set is not there; docs/training.md says where")
    hints = replace(data_set.hints or Hints(), invert=False)  # In all sets, force rises with load.
    walks = [load_walk(path, hints, data_set.person, data_set.labelled) for path in paths]
    lab = folder.name.removesuffix("-back")  # voisard-back has the same people as voisard.
    partial = lab == "geneva"  # Only steps on a force plate are labelled.
    return [
        replace(
            walk,
            person=f"{lab}/{walk.person}",
            labels=replace(walk.labels, partial=partial, scatter_s=data_set.scatter_s),
            place=data_set.place,
        )
        for walk in walks
    ]
