"""The contacts on force plates as labels, each given to its foot by the markers.

Force plates among a table's columns, and the feet that stand on them.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamgait.channels import AXES, SIDES, UNITS, Side, parse_channel
from streamgait.detectors.insole.landing import CONTACT_N, LANDED_N
from streamgait.errors import DataError
from streamgait.intake.timing.clocks import rate_of
from streamgait.intake.units.gravity import finite, lengths
from streamgait.naming import Hints
from streamgait.naming.assign import find_column
from streamgait.naming.parts import guess_all, side_among
from streamgait.naming.spellings import listed, split_name
from streamgait.recordings.recording import Labels, Recording
from streamgait.recordings.table import Chunk, Table
from streamgait.recordings.timeline import Timeline
from streamgait.samples import Block, Floats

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


NOISE_FACTOR, SMOOTHING_S = 5.0, 0.03
"""A plate whose noise comes within this factor of the threshold, as a treadmill's does, is averaged
over this long. If that is not enough, the threshold rises."""
LEAST_PEAK_N = 100.0
"""A toddler's weight. Less is a foot that brushes the plate, or its neighbour's shaking."""
SHORTEST_S, LONGEST_S = 0.1, 2.5
"""From a sprinter's contact to a very slow stance. Longer is standing."""
MID_STANCE, WHOLE_STANCE = (0.35, 0.6), (0.15, 0.7)
"""As shares of a contact. In the first the other foot swings; in the second this one never does."""
STANDING_SPEED = 0.7
"""The most that the foot on a plate moves, as a share of the swinging one's speed. On a treadmill
it is about a half, and elsewhere nothing."""
ENDS = {"heel_strike": (0.0, 0.02), "toe_off": (0.98, 1.0)}
END_SPEED = 0.65
"""The most that a foot moves at either end of its contact, as a share of a swing's speed over the
same ground. If it is faster, it is in the air, and the other foot loads the plate."""
EDGE_MM = 15.0
"""How far a marker may lie outside a plate: the heel's stands off the shoe."""


@dataclass(frozen=True)
class _Contact:
    start_s: float
    stop_s: float


class _Foot:
    def __init__(self, block: Block, side: Side) -> None:
        assert block.times_s is not None
        channels = [parse_channel(name) for name in block.channels]
        self._times_s, self.markers = block.times_s, {}
        for at, channel in enumerate(channels):
            if channel.side == side and channel.role in ("toe", "heel") and channel.part == "x":
                own = [c.side == side and c.role == channel.role for c in channels]
                self.markers[channel.role] = block.values[:, own] * channels[at].gain

    def during(self, contact: _Contact, shares: tuple[float, float]) -> slice:
        span_s = contact.stop_s - contact.start_s
        start, stop = np.searchsorted(self._times_s, contact.start_s + span_s * np.array(shares))
        return slice(max(min(start, stop - 2), 0), stop + 1)

    def velocities(self, contact: _Contact, shares: tuple[float, float]) -> Floats:
        """The toe's, where it is seen."""
        rows = self.during(contact, shares)
        return finite(
            np.diff(self.markers["toe"][rows], axis=0) / np.diff(self._times_s[rows])[:, None]
        )

    def speeds(self, contact: _Contact, shares: tuple[float, float]) -> Floats:
        return lengths(self.velocities(contact, shares))

    def is_over(self, role: str, contact: _Contact, corners: Floats) -> bool:
        """Whether a marker is above a plate in mid-stance, or not seen to be beside it."""
        path = self.markers.get(role, np.empty((0, len(AXES))))[self.during(contact, MID_STANCE)]
        if not len(path := path[np.isfinite(path).all(axis=1)]):
            return True
        place = np.median(path, axis=0) - corners[0]
        edges = corners[[1, 3]] - corners[0]
        sizes = np.linalg.norm(edges, axis=1)
        along = edges @ place / np.maximum(sizes, 1e-9)
        return bool(((along > -EDGE_MM) & (along < sizes + EDGE_MM)).all() or not sizes.all())


def contact_labels(plates: Plates, hints: Hints, recording: Recording) -> Labels:
    """A contact that is shared by both feet gives no label, nor does one of a part of a foot."""
    markers = Block.join(list(recording.blocks()))
    feet = {side: _Foot(markers, side) for side in SIDES[:2]}
    feet = {side: foot for side, foot in feet.items() if "toe" in foot.markers}
    table, loads = plates.table, plates.loads
    pieces = list(Timeline(table, hints).rows([load.column for load in loads]))
    if len(feet) < 2 or not pieces:
        return Labels()
    times_s, forces = map(np.concatenate, zip(*pieces, strict=True))
    found: dict[Side, list[tuple[_Contact, Load]]] = {side: [] for side in feet}
    for load, force in zip(loads, forces.T, strict=True):
        gain = UNITS["force"].get(split_name(table.names[load.column])[1], 1.0)
        for contact in _contacts(times_s, np.nan_to_num(force) * load.sign * gain):
            if side := _owner(contact, feet):
                found[side].append((contact, load))
    labels = Labels()
    for side, contacts in found.items():
        for step in _steps(contacts):
            _label(labels, side, feet, step)
    labels.partial = not _are_unbroken(labels)
    return labels


def _contacts(times_s: Floats, force_n: Floats) -> Iterator[_Contact]:
    floor_n, spread_n = _rest(force_n)
    if NOISE_FACTOR * spread_n > CONTACT_N:
        half = round(SMOOTHING_S * rate_of(times_s) / 2)
        weights = np.full(2 * half + 1, 1 / (2 * half + 1))
        force_n = np.convolve(np.pad(force_n, half, "edge"), weights, "valid")
        floor_n, spread_n = _rest(force_n)
    loaded = force_n > floor_n + max(CONTACT_N, NOISE_FACTOR * spread_n)
    edges = np.flatnonzero(np.diff(loaded, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        start_s, stop_s = times_s[start], times_s[min(stop, len(times_s) - 1)]
        heavy = force_n[start:stop].max() > floor_n + LEAST_PEAK_N
        if heavy and SHORTEST_S < stop_s - start_s < LONGEST_S and start and stop < len(times_s):
            yield _Contact(start_s, stop_s)


def _rest(force_n: Floats) -> tuple[float, float]:
    """The unloaded plate's level, if it was not zeroed, and its standard deviation."""
    resting = force_n[force_n < np.percentile(force_n, 2) + LEAST_PEAK_N / 2]
    floor_n = float(np.median(resting))
    spread_n = 1.48 * float(np.median(np.abs(resting - floor_n)))
    return floor_n * (abs(floor_n) > CONTACT_N / 2), spread_n


def _owner(contact: _Contact, feet: dict[Side, _Foot]) -> Side:
    """The foot that stands throughout, while the other swings past."""
    speeds = {side: foot.speeds(contact, MID_STANCE) for side, foot in feet.items()}
    if not all(map(len, speeds.values())):
        return None
    standing, swinging = sorted(speeds, key=lambda side: speeds[side].mean())
    fastest = np.percentile(feet[standing].speeds(contact, WHOLE_STANCE), 90)
    swing = np.percentile(feet[swinging].speeds(contact, WHOLE_STANCE), 90)
    return standing if fastest < STANDING_SPEED * swing else None


def _steps(contacts: list[tuple[_Contact, Load]]) -> list[list[tuple[_Contact, Load]]]:
    """One foot's contacts, with those together that it makes across two plates."""
    steps: list[list[tuple[_Contact, Load]]] = []
    for contact, load in sorted(contacts, key=lambda pair: pair[0].start_s):
        if not steps or contact.start_s > max(earlier.stop_s for earlier, _ in steps[-1]):
            steps.append([])
        steps[-1].append((contact, load))
    return steps


def _label(
    labels: Labels, side: Side, feet: dict[Side, _Foot], step: list[tuple[_Contact, Load]]
) -> None:
    foot, (other,) = feet[side], (feet[own] for own in feet if own != side)
    whole = _Contact(step[0][0].start_s, max(contact.stop_s for contact, _ in step))
    outlines = [load.plate.corners for _, load in step]
    if not all(
        any(corners is None or foot.is_over(role, whole, corners) for corners in outlines)
        for role in ("heel", "toe")
    ):
        return
    ground = np.median(foot.velocities(step[0][0], MID_STANCE), axis=0)
    swing = lengths(other.velocities(whole, WHOLE_STANCE) - ground).max(initial=0)
    for (kind, shares), time_s in zip(ENDS.items(), (whole.start_s, whole.stop_s), strict=True):
        speeds = lengths(foot.velocities(whole, shares) - ground)
        if len(speeds) and speeds.mean() < END_SPEED * swing:
            labels.add(kind, side, round(float(time_s), 5))


def _are_unbroken(labels: Labels) -> bool:
    """Whether each foot's every step is there, as on a treadmill."""
    strides_s = [np.diff(labels.of(kind, side)) for kind in ENDS for side in SIDES[:2]]
    return all(len(own) > 2 and own.max() < 1.5 * own.min() for own in strides_s)
