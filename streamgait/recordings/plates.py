"""Force plates among a table's columns, and the feet that stand on them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamgait.channels import AXES, UNITS, Side
from streamgait.detectors.landing import CONTACT_N, LANDED_N
from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import find_column
from streamgait.naming.parts import guess_all, side_among
from streamgait.naming.spellings import listed, split_name
from streamgait.recordings.table import Chunk, Table
from streamgait.samples import Floats

_COMPONENT = re.compile(
    r"(.*(?:force|grf|fp).*?)v([xyz])()"  # OpenSim: ground_force_r_vy
    r"|(.*?)f([xyz])(\d*)"  # Vicon, Cortex, AMTI: Right - Force Fz, FZ1
    r"|(.*(?:force|grf))[ _.]?([xyz])(\d*)"  # Qualisys: Force_Z
)
_JOINT = re.compile("hip|knee|ankle|waist|neck|shoulder|elbow|wrist")
IDLE_SHARE = 0.1
"""A plate whose force spans less of the busiest one's was never stepped on."""
FLICKER = 1e-9
"""Added to every other sample. Exports hold an empty plate at exactly zero, which is no fault, but
would count as a stuck sensor."""


@dataclass(frozen=True)
class Plate:
    """`columns` are its components, or its vertical one. `corners` are in mm, a row each."""

    columns: list[int]
    side: Side = None
    corners: Floats | None = None


@dataclass(frozen=True)
class Load:
    """A plate's vertical column, and the sign that makes it rise under a foot."""

    plate: Plate
    column: int
    sign: float
    span: float


@dataclass(frozen=True)
class Plates:
    table: Table
    plates: list[Plate]

    @cached_property
    def loads(self) -> list[Load]:
        """Of the plates that were stepped on. The vertical component is the one that spans most."""
        columns = [column for plate in self.plates for column in plate.columns]
        low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
        for chunk in self.table.chunks(columns):
            low = np.fmin(low, np.fmin.reduce(chunk.values, initial=np.inf))
            high = np.fmax(high, np.fmax.reduce(chunk.values, initial=-np.inf))
        spans = np.where(high > low, high - low, 0.0)
        loads = []
        for plate in self.plates:
            at = max(map(columns.index, plate.columns), key=spans.__getitem__)
            loads.append(Load(plate, columns[at], 1 if high[at] >= -low[at] else -1, spans[at]))
        return [load for load in loads if load.span >= IDLE_SHARE * spans.max()]


def plates_in(table: Table) -> Plates | None:
    """Each three columns that are named as the components of one force."""
    found: list[tuple[tuple[str, str], dict[str, int]]] = []
    for at, name in enumerate(table.names):
        stem, unit = split_name(name)
        match = _COMPONENT.fullmatch(stem.strip().lower())
        if match and not _JOINT.search(stem.lower()) and (not unit or unit in UNITS["force"]):
            prefix, axis, number = (group for group in match.groups() if group is not None)
            key = stem.strip()[: len(prefix)], number
            own = next((axes for other, axes in found if other == key and axis not in axes), None)
            if own is None:
                found.append((key, own := {}))
            own[axis] = at
    plates = [
        Plate([axes[axis] for axis in AXES], side_among(prefix))
        for (prefix, _), axes in found
        if len(axes) == len(AXES)
    ]
    if len(plates) == 2 and sum(plate.side is None for plate in plates) == 1:
        other: Side = "right" if "left" in (plates[0].side, plates[1].side) else "left"
        plates = [replace(plate, side=plate.side or other) for plate in plates]
    return Plates(table, plates) if plates else None


def as_feet(plates: Plates, hints: Hints) -> tuple[Table, Hints] | None:
    """The table with its plates rising under load, and hints that give each to its foot.

    None if the events are to come from its other sensors.
    """
    table = plates.table
    own = {column for plate in plates.plates for column in plate.columns}
    others = {guess.channel.role for at, guess in guess_all(table.names).items() if at not in own}
    mapped = {role: hints.columns(role) for role in hints.channels.keys() - {"time"}}
    if any(role.endswith("force") for role in mapped):
        forces = (name for role in mapped if role.endswith("force") for name in mapped[role])
        if not all(find_column(table.names, name) in own for name in forces):
            return None
    elif mapped or others & {"toe", "gyr"}:
        return None
    else:
        hints = replace(hints, channels={**_feet(plates), **hints.channels})
    loads = {load.column: load for load in plates.loads if hints.invert is None}

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        for chunk in table.chunks(columns):
            values = chunk.values.copy()
            for place, column in enumerate(columns):
                if column in loads:
                    values[:, place] = _cleaned(values[:, place], loads[column])
            yield Chunk(values, chunk.place)

    return replace(table, chunks=chunks, rises=True), hints


def _cleaned(force: Floats, load: Load) -> Floats:
    """Rising under load, and zero below the threshold of contact, as labs have it."""
    force = force * load.sign
    if load.span > LANDED_N:  # Else it is hardly in newtons.
        force[np.abs(force) < CONTACT_N] = 0.0
    force[::2] += FLICKER
    return force


def _feet(plates: Plates) -> dict[str, list[str]]:
    names = plates.table.names
    feet: dict[str, list[str]] = defaultdict(list)
    for load in plates.loads:
        name = names[load.column] if names.count(names[load.column]) == 1 else f"#{load.column + 1}"
        feet[f"{load.plate.side}_force" if load.plate.side else "force"].append(name)
    if "force" in feet and plates.loads[1:]:
        columns = [split_name(name)[0].strip() for own in feet.values() for name in own]
        raise DataError(
            f"nothing says which foot stands on which of the force plates {listed(columns)}; "
            f"say so as in --channel 'right_force={columns[0]}' --channel "
            f"'left_force={columns[1]}', with commas between the plates of one foot"
        )
    return feet
