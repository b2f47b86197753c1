"""Of several columns that mean the same on one foot, which are used."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from streamgait.channels import AXES, IMU, MARKERS, SIDES, VECTORS, Channel, Side
from streamgait.errors import DataError
from streamgait.naming.parts import STAND_IN_RANK, UNPLACED, guess_all, place_of, sensor_of
from streamgait.naming.spellings import Guess, listed, vector_name

Chosen = dict[int, Channel]

SINGLE_SENSOR_RANK = 9
"""Single force sensors come after any total."""
HIDDEN = 0.5
"""A marker seen no more than this share of its rival's time was worn only for a static trial."""
BETTER_TRACKED = 0.01
"""Between markers of one landmark, a smaller difference in the share seen decides nothing."""


@dataclass(frozen=True)
class _Group:
    """The columns that could play one role together, such as a vector's three."""

    rank: float
    sensor: tuple[str, ...]
    columns: Chosen

    @property
    def first(self) -> int:
        return next(iter(self.columns))


class DuplicateColumns:
    """`mapped` are the user's own choices. `seen` is the share of time that a marker is tracked."""

    def __init__(
        self,
        names: Sequence[str],
        mapped: Chosen,
        taken: Collection[int],
        seen: Mapping[int, float],
    ) -> None:
        self.notes: list[tuple[Side, str]] = []
        self._names, self._seen = names, seen
        self._mapped = {(channel.side, channel.role): at for at, channel in mapped.items()}
        self._sure = set(self._mapped)
        groups: dict[tuple[Side, str, float, tuple[str, ...]], Chosen] = defaultdict(dict)
        for at, guess in _lowest(guess_all(names), mapped).items():
            channel, single = guess.channel, guess.channel.part == "0"
            if at not in mapped and at not in taken:
                sensor = sensor_of(names[at]) if channel.role in VECTORS else ()
                rank = SINGLE_SENSOR_RANK if single else guess.rank
                groups[channel.side, channel.role, rank, sensor][at] = channel
                if not (single and guess.rank):
                    self._sure.add((channel.side, channel.role))
        self._groups: dict[tuple[Side, str], list[_Group]] = defaultdict(list)
        for (side, role, rank, sensor), columns in groups.items():
            whole = role not in VECTORS or {c.part for c in columns.values()} == set(AXES)
            if whole and (side, role) not in self._mapped:
                self._groups[side, role].append(_Group(rank, sensor, columns))

    def choose(self) -> Chosen:
        sides = {side for side, _ in [*self._groups, *self._mapped]}
        # Beside named feet, a sensor without a side is on the trunk or is the sum of both.
        sides = sides - {None} or sides
        groups = [group for side in SIDES if side in sides for group in self._imu(side)]
        for (side, role), rivals in self._groups.items():
            if side not in sides or role in IMU or not rivals:
                continue
            if role in MARKERS:
                groups.append(self._marker(side, role, rivals))
            # Force sensors that all have rare names do not take the events from an IMU or markers.
            elif (side, role) in self._sure or not self._sure & {(side, "gyr"), (side, "toe")}:
                groups.append(min(rivals, key=lambda group: group.rank))
        return {at: channel for group in groups for at, channel in self._distinct(group).items()}

    def _marker(self, side: Side, role: str, rivals: list[_Group]) -> _Group:
        def share(group: _Group) -> float:
            return self._seen.get(group.first, 1.0)

        most = max(map(share, rivals))
        usable = [group for group in rivals if share(group) > HIDDEN * most] or rivals
        usable.sort(key=lambda group: group.rank)
        peers = [group for group in usable if int(group.rank) == int(usable[0].rank)]
        if role in MARKERS[2:]:  # Above the foot, a twin is a copy that a model has left behind.
            return min(reversed(peers), key=lambda group: group.rank)
        best = max(map(share, peers))
        chosen = next(group for group in peers if share(group) >= best - BETTER_TRACKED)
        name, option = self._name(chosen), f"--channel {_target(side, role)}"
        others = [g for g in rivals if g is not chosen and g.rank <= chosen.rank]
        if role == "toe" and chosen.rank >= STAND_IN_RANK:
            text = f"no marker is named as a toe, so {name!r} stands in for it, in clearance too"
            self.notes.append((side, f"{text}; {option} names another"))
        elif others:
            why = "better" if share(chosen) > max(map(share, others)) else "no worse"
            text = f"the {role} is {name!r}, which is tracked {why} than"
            self.notes.append((side, f"{text} {listed([*map(self._name, others)])}; see {option}"))
        return chosen

    def _imu(self, side: Side) -> list[_Group]:
        """Acceleration and rate from one sensor, and never from two."""
        offers: dict[str, dict[tuple[str, ...], _Group | None]] = {}
        for role in IMU:
            rivals = sorted(self._groups.get((side, role), []), key=lambda group: group.rank)
            offers[role] = {}
            for group in rivals:
                offers[role].setdefault(group.sensor, group)
            if (side, role) in self._mapped:
                offers[role] = {sensor_of(self._names[self._mapped[side, role]]): None}
        acc, gyr = offers.values()
        if not (acc and gyr):
            return [group for group in [*acc.values(), *gyr.values()][:1] if group]
        pairs = [(sensor, sensor) for sensor in sorted(acc, key=place_of) if sensor in gyr]
        if not pairs and len(acc) == len(gyr) == 1 and not _differ(*acc, *gyr):
            pairs = [(*acc, *gyr)]  # type: ignore[list-item]
        everything = [group for offer in (acc, gyr) for group in offer.values() if group]
        if not everything:
            return []
        options = f"--channel {_target(side, 'acc')}=COLUMNS and {_target(side, 'gyr')}=COLUMNS"
        # Without a side, two sensors in like places may be the two feet.
        if not pairs or (pairs[1:] and not side and len({place_of(a) for a, _ in pairs[:2]}) == 1):
            raise DataError(
                f"the columns {listed([*map(self._name, everything)])} are of several IMUs; "
                f"choose one for each foot with {options}"
            )
        chosen = [group for group in (acc[pairs[0][0]], gyr[pairs[0][1]]) if group]
        if pairs[1:]:
            text = f"of {len(pairs)} IMUs, that of {self._name(chosen[0])!r} is used"
            self.notes.append((side, f"{text}; {options} choose another"))
        return chosen

    def _distinct(self, group: _Group) -> Chosen:
        columns = group.columns
        side, role = columns[group.first].side, columns[group.first].role
        if all(channel.part == "0" for channel in columns.values()):
            return {at: replace(columns[at], part=str(n + 1)) for n, at in enumerate(columns)}
        if role in MARKERS[2:]:
            return {at: channel for channel, at in {c: at for at, c in columns.items()}.items()}
        if len({channel.part for channel in columns.values()}) < len(columns):
            raise DataError(
                f"the columns {listed([self._names[at] for at in columns])} all look like "
                f"{role}; choose with --channel {_target(side, role)}=COLUMN"
            )
        return columns

    def _name(self, group: _Group) -> str:
        return vector_name(self._names[group.first])


def _lowest(guesses: dict[int, Guess], mapped: Chosen) -> dict[int, Guess]:
    """An IMU on a thigh or the trunk is used only where no sensor is nearer the ground."""
    lower = {at: guess for at, guess in guesses.items() if not guess.channel.place}
    roles = {c.role for c in (*mapped.values(), *(guess.channel for guess in lower.values()))}
    return lower if roles & {"force", "toe", "acc"} else guesses


def _target(side: Side, role: str) -> str:
    return f"{side or 'left'}_{role}"


def _differ(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Whether two names are of two sensors, and not just of two chips on one board."""
    if not (one and other) or all(word.isdecimal() for word in one):
        return False
    placed = UNPLACED not in (place_of(one), place_of(other))
    letters = [[word for word in words if not word.isdecimal()] for words in (one, other)]
    coded = all(len(words[0]) == 2 for words in (one, other))  # as RH and RT
    return (placed and place_of(one) != place_of(other)) or coded or letters[0] == letters[1]
