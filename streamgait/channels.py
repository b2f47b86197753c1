"""streamgait's own channel names, such as `left_gyr_x [rad/s]`, and their units.

A name has the form `side_place_role_part [unit]`. Only the role, and a vector's axis, are required.
Each role has a *working unit*, in which the detectors compute.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, cast

from streamgait.errors import DataError

Side = Literal["left", "right"] | None
"""The foot that a channel or an event belongs to. None means that it is unknown, or is both."""
SIDES: tuple[Side, ...] = ("left", "right", None)

GRAVITY_M_S2 = 9.80665
AXES = ("x", "y", "z")
MARKERS = ("toe", "heel", "ankle", "knee", "hip", "asis", "psis")
IMU = ("acc", "gyr")
VECTORS = (*IMU, *MARKERS)
"""The roles that have an x, a y and a z channel."""
ANGLES = ("hip_angle", "knee_angle", "ankle_angle")
ROLES = ("force", *ANGLES, *VECTORS)
"""Everything that a channel can measure."""
PLACES = ("foot", "shank", "thigh", "trunk")
"""Where an IMU may be worn."""

UNITS: dict[str, dict[str, float]] = {
    "force": {"N": 1.0, "kN": 1000.0, "kgf": GRAVITY_M_S2, "lbf": 4.448222},
    "acc": {"m/s2": 1.0, "g": GRAVITY_M_S2, "mg": GRAVITY_M_S2 / 1000, "mm/s2": 0.001},
    "gyr": {"deg/s": 1.0, "rad/s": math.degrees(1), "mdeg/s": 0.001},
    **{marker: {"mm": 1.0, "cm": 10.0, "m": 1000.0} for marker in MARKERS},
    **{angle: {"deg": 1.0, "rad": math.degrees(1)} for angle in ANGLES},
}
"""For each role, the factor from each of its units to its working unit, which is listed first."""

_COUNTS = re.compile(r"~?(\d{1,9}(?:\.\d{1,9})?)/(.+)", re.ASCII)
_NAME = re.compile(
    rf"(?:(left|right)_)?(?:({'|'.join(PLACES)}|back)_(?=acc|gyr))?({'|'.join(ROLES)})"
    r"(?:_([xyz]|\d+))?\s*(?:\[([^\]]*)\])?",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Channel:
    """The meaning of one column of samples: what it measures, on which side, and in which unit.

    Attributes:
        side: "left", "right" or None.
        role: What is measured, one of ROLES.
        part: An axis, the number of a force sensor, or empty.
        unit: Empty if none is stated. An IMU that sends raw counts has its counts per unit here, as
            in `16384/g`. A leading `~` marks a scale that was only guessed.
        place: Where an IMU is worn, one of PLACES. Empty if that must be found from the signal.
    """

    side: Side
    role: str
    part: str = ""
    unit: str = ""
    place: str = ""

    @property
    def quantity(self) -> str:
        """The name without side, place and unit, such as `gyr_x`."""
        return f"{self.role}_{self.part}" if self.part else self.role

    @property
    def gain(self) -> float:
        """The factor to the working unit. It is 1 if the unit is unknown, as a force's may be."""
        return gain_of(self.role, self.unit) or 1.0

    @property
    def is_true_to_scale(self) -> bool:
        """False if the scale was only guessed."""
        return not self.unit.startswith("~")

    @property
    def in_newtons(self) -> bool:
        return self.role == "force" and self.unit in UNITS["force"]

    def __str__(self) -> str:
        name = "_".join(filter(None, (self.side, self.place, self.quantity)))
        return f"{name} [{self.unit}]" if self.unit else name


def gain_of(role: str, unit: str) -> float | None:
    """The factor from this unit to the role's working unit, or None if the role lacks the unit."""
    if role in IMU and (counts := _COUNTS.fullmatch(unit)):
        size = UNITS[role].get(counts[2].replace("dps", "deg/s"))
        return size / float(counts[1]) if size and float(counts[1]) else None
    return UNITS[role].get(unit)


@lru_cache(maxsize=4096)
def parse_channel(name: str) -> Channel:
    """Parse one of streamgait's own channel names. Any other name raises a DataError."""
    match = _NAME.fullmatch(name)
    if match:
        side, place, role, part, unit = match.groups("")
        if part in AXES if role in VECTORS else not part or (role == "force" and part.isdigit()):
            if unit and role != "force" and not gain_of(role, unit):
                raise DataError(f"{name!r}: the unit must be one of {', '.join(UNITS[role])}")
            place = place.replace("back", "trunk")
            return Channel(cast(Side, side or None), role, part, unit, place)
    raise DataError(
        f"{name!r} is not a channel name such as left_force, right_gyr_x or left_toe_z [mm]"
    )


def vector(*roles: str) -> tuple[str, ...]:
    """The x, y and z quantities of each role. For "toe" they are `toe_x`, `toe_y` and `toe_z`."""
    return tuple(f"{role}_{axis}" for role in roles for axis in AXES)


def columns_of(channels: Sequence[Channel], side: Side, quantity: str) -> list[int]:
    """The indices of the columns that add up to one side's quantity.

    That is the quantity's own column. For a foot that has no total force, it is the columns of its
    numbered force sensors.
    """
    own = [(column, channel) for column, channel in enumerate(channels) if channel.side == side]
    exact = [column for column, channel in own if channel.quantity == quantity]
    if exact or quantity != "force":
        return exact
    return [column for column, channel in own if channel.role == "force"]


def place_of_imu(channels: Sequence[Channel], side: Side) -> str:
    """Where the channel names say that one side's IMU is worn, or "" if they do not say."""
    return next(
        (channel.place for channel in channels if channel.side == side and channel.place), ""
    )


def has_quantities(channels: Sequence[Channel], side: Side, quantities: Sequence[str]) -> bool:
    """Whether the channels give all these quantities for one side."""
    return all(columns_of(channels, side, quantity) for quantity in quantities)
