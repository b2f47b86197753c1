"""The columns of a Lab Streaming Layer stream, live or in an XDF file.

From the words around printed numbers, or in a topic, to the names of columns.
"""

import re
from collections.abc import Sequence

from streamgait.channels import AXES
from streamgait.naming.parts import ELSEWHERE, guess_one, side_among
from streamgait.naming.spellings import (
    guess_channel,
    guess_clock,
    guess_sole,
    is_axis,
    is_counter,
    is_vector,
    side_of,
    spell_unit,
    split_name,
    telling_words,
    with_axis,
)

MAX_WORDS = 12
"""Of a longer label, only the end is searched for a meaning."""
_NO_PREFIX = re.compile(f"{ELSEWHERE.pattern}|gravity|mag", re.IGNORECASE)
"""Words that are no mere prefix: without them, a sensor would pass for a foot's."""


def is_known(name: str) -> bool:
    known = guess_channel(name) or guess_sole(name) or is_counter(name)
    return bool(known) or guess_clock(name) is not None or bool(spread(name, 3) or spread(name, 6))


def trimmed(name: str, leads: bool = False) -> str:
    """A name without the words before its meaning, such as a log's prefix. Its side is kept.

    Only one that `leads` its line becomes a clock: further on, `stance time` is none.
    """
    stem, bracket, unit = name.partition("[")
    words = re.findall(r"[^\W_]+", stem)[-MAX_WORDS:]
    if is_known(name):
        return name
    for start in range(1, len(words)):
        if _NO_PREFIX.fullmatch(words[start - 1]):
            break
        rest = " ".join(words[start:]) + bracket + unit
        if guess_clock(rest) is not None:
            return rest if leads else name
        guess = guess_channel(rest)
        # Alone, `load` and `pressure` may be a foot's. After another word they are rather not.
        if is_known(rest) and not (guess and guess.channel.quantity == "force" and guess.rank):
            return " ".join([*filter(side_of, words[:start]), rest])
    return name


def spread(label: str, count: int) -> list[str] | None:
    """The names of several numbers under one label, if that tells them: `acc`, `a/g` or `FSR`."""
    vectors = [label] if is_vector(label) else label.split("/")
    if count == 3 * len(vectors) and all(map(is_vector, vectors)):
        return [with_axis(vector, axis) for vector in vectors for axis in AXES]
    if count == 4 and is_vector(label):
        return ["time", *(with_axis(label, axis) for axis in AXES)]
    if (guess := guess_channel(label)) and guess.channel.quantity == "force":
        return numbered(label, count)
    return None


def numbered(label: str, count: int) -> list[str]:
    return [with_axis(label, str(number + 1)) for number in range(count)]


def under_label(label: str, names: tuple[str, ...]) -> tuple[str, ...]:
    """A message's names, completed by the label that its topic gives."""
    bare = [name.isdecimal() or not telling_words([name]) for name in names]
    whole = [label] if sum(bare) == 1 else spread(label, sum(bare)) or []
    if len(names) > 1 and not is_known(label):
        return names
    return tuple(
        whole.pop(0) if is_bare and whole else f"{label} {name}" if is_axis(name) else name
        for name, is_bare in zip(names, bare, strict=True)
    )


def stream_columns(
    title: str, kind: str, described: Sequence[tuple[str, str]], count: int, named: bool = False
) -> list[str]:
    """The channels' labels and units, with what their stream's name adds: a side, or the sensor.

    Among several streams, each is `named` by its title.
    """
    labels, units = [label for label, _ in described], [spell_unit(unit) for _, unit in described]
    if len(labels) != count or not all(labels):
        labels = [title] if count == 1 else spread(title, count) or spread(kind, count) or []
        labels, units = labels or [str(at + 1) for at in range(count)], [""] * count
    names = []
    for label, unit in zip(labels, units, strict=True):
        side = None if side_among(label) else side_among(title)
        readings = [f"{title} {label}"] * named + [f"{side or ''} {label}".strip()]
        readings += [f"{side or ''} {kind} {label}".strip()]
        name = next(filter(guess_one, readings), readings[0])
        names.append(f"{name} [{unit}]" if unit and not split_name(name)[1] else name)
    return names
