"""All that the bundled IMU models learn from, and how it is held out to score them."""

from functools import cache
from pathlib import Path

from streamgait.training.datasets import MARKER_SETS, load_sets
from streamgait.training.teaching import as_idle, by_feet, by_markers, by_swing, in_step
from streamgait.training.walks import Split, Walk

TEACHER = "imu-v1"
WITH_FEET = (
    *("voisard", "voisard-back", "pyshoe", "hugadb-foot", "hugadb-shank"),
    *("marpino-foot", "marpino-shank", "marpino-thigh"),
    *("smk-stroke-foot", "smk-stroke-shank", "smk-stroke-back"),
    *("stanford-fog-foot", "stanford-fog-shank", "stanford-fog-back"),
)
LABELLED = ("mobilised", "ryu-thigh-on-time")
WITH_SWINGS = ("ncsu-stairs", "sfu", "dsa-walking")
IDLE = ("dsa-idle", "hugadb-cycling")
WITH_MARKERS = (*MARKER_SETS, "geneva-arms", "nikonpic-all", "rbds-running")
SETS = (*WITH_FEET, *LABELLED, *WITH_SWINGS, *IDLE, *WITH_MARKERS)
"""truong is not among them, since its licence is non-commercial. Nor is marpino's back, whose clock
differs from the feet's by up to seconds."""
TESTS = (*WITH_FEET, *WITH_SWINGS, *IDLE, "mobilised", "ryu-thigh", "marpino-back")
SCORED_ON = {"shank": "marpino-shank", "thigh": "marpino-thigh", "trunk": "voisard-back"}

FEET_SWAPPED = ("v04_1", "v04_2")
"""In these of voisard's trials, each foot's sensor tilts as the other's does in everyone else."""

LABS_LEFT_OUT = (
    ("mobilised", "ryu-thigh", "pyshoe"),
    ("sfu", "smk-stroke"),
    ("hugadb", "ncsu-stairs"),
)
"""Each fold leaves these out whole, besides a third of every other set's people."""


@cache
def taught_walks(data: Path) -> list[Walk]:
    walks = [walk for walk in load_sets(data, *WITH_FEET) if walk.name not in FEET_SWAPPED]
    with_feet = by_feet(walks, TEACHER)
    return [
        *(in_step(w) if (w.lab, w.place) == ("voisard", "trunk") else w for w in with_feet),
        *load_sets(data, *LABELLED),
        *(walk for name in WITH_SWINGS for walk in by_swing(load_sets(data, name))),
        *as_idle(load_sets(data, *IDLE)),
        *by_markers(load_sets(data, *WITH_MARKERS)),
    ]


def splits(data: Path) -> list[Split]:
    """The test walks have their sources' own labels, if any, and never a model's."""
    taught, tests = taught_walks(data), load_sets(data, *TESTS)
    return [
        ([w for w in taught if w.person not in out], [w for w in tests if w.person in out])
        for out in people_left_out([*taught, *tests])
    ]


def people_left_out(walks: list[Walk]) -> list[set[str]]:
    """For each fold. A set's people take turns, in the order of their names."""
    labs = {
        lab: sorted({w.person for w in walks if w.lab == lab}) for lab in {w.lab for w in walks}
    }
    return [
        {
            person
            for lab, people in labs.items()
            for person in (people if lab in whole else people[fold :: len(LABS_LEFT_OUT)])
        }
        for fold, whole in enumerate(LABS_LEFT_OUT)
    ]
