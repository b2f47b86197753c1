"""Names of markers and IMU axes by their parts, for those that are no usual spelling as a whole."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from streamgait.channels import AXES, IMU, UNITS, Channel, Side
from streamgait.naming.spellings import Guess, guess_channel, split_name


def _table(rows: dict[str, float]) -> dict[str, float]:
    return {word: value for words, value in rows.items() for word in words.split()}


# Ranks order the columns that could play one role, lowest first, as in `spellings`.
_LANDMARKS = {
    "toe": _table(
        {
            "toe toes": 0,
            "forefoot": 2,
            "met meta metatarsal mt mth mtp mh fm": 3,
            "hallux hlx": 4,
            "foot ft": 6,  # only with a number or `index`: a cluster, or a pose estimator's tip
        }
    ),
    "heel": _table({"heel hee cal calc calcaneus fcc": 0}),
    "ankle": _table({"ankle ank mal mall malleolus": 0}),
    "knee": _table({"knee kne": 0}),
    "hip": _table({"hip trochanter": 0}),
    "asis": _table({"asis asi": 0}),
    "psis": _table({"psis psi": 0}),
}
_ALONG_THE_FOREFOOT = _table(
    {"2 3 base": 1, "1 med medial in": 3, "big tip end index": 4, "4 5 lat lateral out small": 5}
)
_BESIDE = _table({"study marker pos position lat lateral out 1": 0, "med medial in prox 2": 2})
STAND_IN_RANK = 6
"""From this rank on, a marker is somewhere on the foot, and only stands in for the toe."""
BY_PARTS = 0.5
"""Added to the rank, so that a usual spelling wins over its like."""

_IMU_WORDS = {
    "acc": ["acc", "accl", "accel", "accelero", "acceleration", "accelerometer"],
    "gyr": ["gyr", "gyro", "gyroscope", "gy", "angular"],
}
_QUALITIES = _table(
    {
        "wide range wr cal calibrated total rate velocity vel axis noise sensor imu data": 0,
        "low ln uncalibrated raw filtered filt": 1,
        "uncal": 2,
        "free linear lin user": 3,
    }
)
_PLACES = _table(
    {
        "foot heel toe instep shoe insole lf rf": 0,
        "shank shin ankle tibia calf ls rs": 2,
        "lt rt": 3,  # Beside another sensor, the T may well be the thigh.
        "thigh pocket": 4,
    }
)
UNPLACED = 1
_HIGHER = {
    **dict.fromkeys(("thigh", "pocket"), "thigh"),
    **dict.fromkeys(
        ["back", "lumbar", "trunk", "torso", "waist", "pelvis", "sacrum", "belt"], "trunk"
    ),
}
"""Places that a name may state. A foot and a shank are left to the signal."""
ELSEWHERE = re.compile(
    "back|lumbar|trunk|torso|waist|chest|sternum|pelvis|sacrum|hip|thigh|knee|wrist|hand|arm"
    "|forearm|shoulder|neck|head",
    re.IGNORECASE,
)
"""Where an IMU is none of a foot or shank. Some of these give no events at all."""
_DERIVED = re.compile(
    r"angles?|force|pressure|moment|torque|power|cop|rot(?:ation)?|quat\w*|euler|ori(?:entation)?"
    r"|mag\w*|gravity|bias|offset|std|sd|mean|var|min|max|delta|inc|jerk|residual|speed|conf\w*"
)
_SIDES: dict[str, Side] = {
    **dict.fromkeys(("left", "l", "lf", "lt", "ls"), "left"),
    **dict.fromkeys(("right", "r", "rf", "rt", "rs"), "right"),
}
_KNOWN = {word for words in (*_LANDMARKS.values(), *_IMU_WORDS.values()) for word in words}
LONGEST_CODE = 4
"""Letters of a word such as `LLA`, which names a side if its twin `RLA` is there too."""


def guess_all(names: Sequence[str]) -> dict[int, Guess]:
    """What each column holds, by its whole name or else by its parts."""
    guesses = {at: guess for at, name in enumerate(names) if (guess := guess_one(name))}
    sideless = {at: _words(names[at]) for at, guess in guesses.items() if not guess.channel.side}
    present = set(sideless.values())
    for at, words in sideless.items():
        for place, word in enumerate(words):
            twin = {"l": "r", "r": "l"}.get(word[0], "?") + word[1:]
            if len(word) <= LONGEST_CODE and (*words[:place], twin, *words[place + 1 :]) in present:
                channel = replace(guesses[at].channel, side=_SIDES[word[0]])
                guesses[at] = replace(guesses[at], channel=channel)
    return guesses


@lru_cache(maxsize=4096)
def guess_one(name: str) -> Guess | None:
    if guess := guess_channel(name):
        return guess
    words, unit = _words(name), split_name(name)[1]
    axes = [word for word in words if word in AXES]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    if len(axes) != 1 or len(sides) > 1 or any(map(_DERIVED.fullmatch, words)):
        return None
    rest = [word for word in words if word not in AXES and word not in _SIDES]
    roles = [role for role in IMU if any(word in _IMU_WORDS[role] for word in rest)]
    if not (found := _imu(roles, rest) if roles else _marker(rest, unit)):
        return None
    place = next((_HIGHER[word] for word in rest if word in _HIGHER and roles), "")
    channel = Channel(next(iter(sides), None), found[0], axes[0], unit, place)
    return Guess(channel, found[1] + BY_PARTS)


@lru_cache(maxsize=4096)
def sensor_of(name: str) -> tuple[str, ...]:
    """The words that tell a marker or an IMU from the others of its kind on that leg."""
    words, guess = _words(name), guess_channel(name)
    if guess and guess.channel.role in IMU:
        return tuple(word for word in words if word in _PLACES)
    if guess:  # Its axis may be written in one with the rest.
        return ("".join("".join(words).rpartition(guess.channel.part)[::2]),)
    plain = {*AXES, "left", "right", "l", "r"}
    if set(words) & (of_imus := {word for role in IMU for word in _IMU_WORDS[role]}):
        plain |= {*of_imus, *_QUALITIES}
    return tuple(word for word in words if word not in plain)


def side_among(name: str) -> Side:
    """The one side that a name's parts speak of."""
    sides = {_SIDES[word] for word in _words(name) if word in _SIDES}
    return sides.pop() if len(sides) == 1 else None


def place_of(sensor: Sequence[str]) -> float:
    """The rank of where an IMU is worn."""
    return max((_PLACES[word] for word in sensor if word in _PLACES), default=UNPLACED)


def worn_elsewhere(names: Sequence[str]) -> str:
    """Where an IMU among these columns is worn, if that is a place that gives no events."""
    for words in map(_words, names):
        place = next(filter(ELSEWHERE.fullmatch, words), "")
        if place and place not in _HIGHER and any(word in _IMU_WORDS["acc"] for word in words):
            return place
    return ""


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    """A name's parts. A side or an axis that is written in one with a known word comes loose."""
    words: list[str] = []
    for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", split_name(name)[0]):
        word = word.lower()
        if word not in _KNOWN and word[0] in "lr" and word[1:] in _KNOWN:
            words += [word[0], word[1:]]
        elif word not in _KNOWN and word[-1] in AXES and word[:-1] in _KNOWN:
            words += [word[:-1], word[-1]]
        else:
            words.append(word)
    if words and not set(words) & set(AXES) and re.fullmatch("[ag][xyz]", words[-1]):
        words[-1:] = ["acc" if words[-1][0] == "a" else "gyr", words[-1][1]]
    return tuple(words)


def _imu(roles: list[str], words: list[str]) -> tuple[str, float] | None:
    if roles[1:] or any(ELSEWHERE.fullmatch(word) and word not in _HIGHER for word in words):
        return None
    return roles[0], max(_QUALITIES.get(word, 0) for word in words)


def _marker(words: list[str], unit: str) -> tuple[str, float] | None:
    named = [(t[w], role, w) for role, t in _LANDMARKS.items() for w in words if w in t]
    if not named or (unit and unit not in UNITS["toe"]) or {"vel", "velocity"} & set(words):
        return None
    rank, role, landmark = min(named)
    others = [word for word in words if word != landmark]
    if role != "toe":
        # Above the foot, an unknown word mostly marks what a model has computed.
        known = role == "heel" or all(word in _BESIDE for word in others)
        return (role, max((_BESIDE.get(word, 0) for word in others), default=0)) if known else None
    if rank >= STAND_IN_RANK and "index" not in others:
        return (role, rank) if any(word.isdecimal() for word in others) else None
    places = [_ALONG_THE_FOREFOOT[word] for word in others if word in _ALONG_THE_FOREFOOT]
    return role, max(places, default=rank)
