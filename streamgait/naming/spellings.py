"""The usual spellings of channels, clocks and units."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from streamgait.channels import ANGLES, UNITS, VECTORS, Channel, Side

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "100us": 1e-4, "us": 1e-6, "ns": 1e-9, "min": 60.0}

_UNIT_SPELLINGS = {
    "N": "n newton newtons",
    "kN": "kn",
    "kgf": "kgf kg",
    "lbf": "lbf lb lbs",
    "m/s2": "m/s2 m/s/s ms-2 m/sec2 mps2 ms2",
    "mm/s2": "mm/s2",
    "g": "g",
    "mg": "mg",
    "deg/s": "deg/s °/s dps deg/sec degrees/s degrees/second degs degs-1",
    "rad/s": "rad/s rad/sec radians/s rads rads-1",
    "mdeg/s": "mdeg/s mdps",
    "mm": "mm millimetres millimeters",
    "cm": "cm",
    "m": "m metres meters",
    "deg": "deg ° degree degrees",
    "rad": "rad radians",
    "s": "s sec secs second seconds",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us μs usec micros microsecond microseconds",
    "ns": "ns nanos nanosecond nanoseconds",
    "min": "min minutes",
}
_UNITS = {spelling: unit for unit, words in _UNIT_SPELLINGS.items() for spelling in words.split()}

# For each role, its names in order of preference.
_ZONE = r"(?:heel|toe|ball|forefoot|midfoot|rearfoot|medial|lateral|front|back|\d+)"
_FORCE = r"(?:force|pressure|fsr|load)"
_ROLE_SPELLINGS = {
    "force": [r"(?:vertical)?(?:force|v?grf)z?", "load|pressure|fsr|fz"],
    "acc": [
        "acc|accel|acceleration|accelerometer|a",
        "(?:free|linear|user)(?:acc|accel|acceleration)",
    ],
    "gyr": ["gyr|gyro|gyroscope|angular(?:rate|velocity)?|rotationrate|g|w"],
    "toe": ["toe", "mt2|fm2|d2m|met2", "mel", "mt1|fm1|d1m|met1|mem", "hlx|hallux", "mt5|fm5|d5m"],
    "heel": ["heel|hee|fcc|hlb|cal|calc|calcaneus"],
    "ankle": ["ankle|ank|mal|lm|fal"],
    "knee": ["knee|kne|knl|lek|fle"],
    "hip": ["hip|gtr|trc|ftc|troch"],
    "asis": ["asis|asi|ias"],
    "psis": ["psis|psi|ips"],
    **{angle: [angle.removesuffix("_angle") + "(?:angles?|flexion)x?"] for angle in ANGLES},
}
_SIDE = "left|right|lf|rf|lt|rt|l|r"
_FILLERS = frozenset(("foot", "sensor", "total", "imu", "insole", "marker", "pos", "raw", "shank"))


def _pattern(core: str, axis: str = "") -> re.Pattern[str]:
    return re.compile(rf"({_SIDE})?{axis}(?:{core})({_SIDE})?{axis}({_SIDE})?")


_PATTERNS = [
    (role, rank, _pattern(core, "([xyz])?" if role in VECTORS else ""))
    for role, cores in _ROLE_SPELLINGS.items()
    for rank, core in enumerate(cores)
]
_FORCE_SENSOR = _pattern(rf"{_FORCE}(?:{_SIDE})?{_ZONE}|{_ZONE}{_FORCE}")
_CLOCK = re.compile(r"(?:elapsed|device|unix|epoch|date)?(?:time|timestamp|ts|t|zeit)|elapsed")
_COUNTER = re.compile(r"(?:sample|frame|packet)s?(?:counter|number|index|no)?|counter|index|seq")


@dataclass(frozen=True, slots=True)
class Guess:
    """What a name means. Of several columns that mean the same, the lowest `rank` is used."""

    channel: Channel
    rank: int


def spell_unit(text: str) -> str:
    """A unit's usual form, or the text itself if it is none that streamgait knows."""
    plain = re.sub(r"[\s^*·.\[\]()]", "", unicodedata.normalize("NFKC", text).lower())
    return _UNITS.get(plain.replace("\N{MINUS SIGN}", "-"), text.strip(" []()"))


def is_unit(text: str) -> bool:
    bracketed = re.fullmatch(r"[\[(].*[\])]", text) is not None
    return bracketed or spell_unit(text) in _UNIT_SPELLINGS or text.lower() in ("v", "mv", "-")


def split_unit(name: str) -> tuple[list[str], str]:
    """A name's words in lower case, and the unit that follows them, if any."""
    name = unicodedata.normalize("NFKC", name).strip()
    unit = ""
    if bracket := re.search(r"[\[(]([^\[\]()]*)[\])]$", name):
        name, unit = name[: bracket.start()], spell_unit(bracket[1])
    elif (tail := re.search(r"[\s_]([^\s_]+)$", name)) and spell_unit(tail[1]) in _UNIT_SPELLINGS:
        name, unit = name[: tail.start()], spell_unit(tail[1])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name.rpartition(":")[2])
    return re.findall(r"[^\W_]+", name.lower()), unit


@lru_cache(maxsize=4096)
def guess_channel(name: str) -> Guess | None:
    """What a column holds, going by its name alone. A force sensor among several has part 0."""
    words, unit = split_unit(name)
    compact = "".join(word for word in words if word not in _FILLERS)
    if words in (["left", "foot"], ["right", "foot"]):
        compact += "force"
    if compact == "pressure" and unit.lower() in ("mbar", "hpa", "pa"):
        return None  # a barometer
    for role, rank, pattern in _PATTERNS:
        if match := pattern.fullmatch(compact):
            found = [group for group in match.groups() if group]
            sides = [group for group in found if group not in "xyz"]
            axes = [group for group in found if group in "xyz"]
            if len(sides) <= 1 and len(axes) == (role in VECTORS):
                return Guess(Channel(_side(sides), role, "".join(axes), unit), rank)
    if match := _FORCE_SENSOR.fullmatch(compact):
        sides = [word for word in (*match.groups(), *words) if word in _SIDE.split("|")]
        return Guess(Channel(_side(sides), "force", "0", unit), 0)
    return None


def _side(words: list[str]) -> Side:
    return None if not words else "left" if words[0][0] == "l" else "right"


def side_in(file_stem: str) -> Side:
    """The foot that a file's name points to, as in `walk_lf` or `RS`."""
    words = re.findall(r"[a-z]+", file_stem.lower())
    sides = {_side([word]) for word in words if word in ("left", "right", "lf", "rf", "ls", "rs")}
    return sides.pop() if len(sides) == 1 else None


@lru_cache(maxsize=4096)
def guess_clock(name: str) -> str | None:
    """For a time column its unit, which may be empty. For any other column, None."""
    words, unit = split_unit(name)
    compact = "".join(words)
    if _CLOCK.fullmatch(compact):
        return unit
    bare = _UNITS.get(_CLOCK.sub("", compact, count=1) if _CLOCK.match(compact) else compact)
    return bare if bare in TIME_UNITS and len(compact) > 1 and bare != "min" else None


def is_counter(name: str) -> bool:
    return _COUNTER.fullmatch("".join(split_unit(name)[0])) is not None


def units_for(role: str) -> list[str]:
    return list(TIME_UNITS if role == "time" else UNITS[role])


def unit_of_step(step: float) -> str:
    """The one time unit in which this step between samples means 10 to 4,000 Hz, if any.

    A step of exactly 1 may be a millisecond or a mere count.
    """
    fitting = (unit for unit in ("s", "ms", "us", "ns") if 2.5e-4 <= step * TIME_UNITS[unit] <= 0.1)
    return "" if step == 1 else next(fitting, "")


def with_axis(name: str, axis: str) -> str:
    """One component's name from a vector's, with any unit kept at the end."""
    stem, bracket, unit = name.partition("[")
    return f"{stem.strip()}_{axis}{bracket}{unit}"
