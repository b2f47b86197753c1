"""From the words around printed numbers, or in a topic, to the names of columns."""

import re

from streamgait.channels import AXES
from streamgait.naming.parts import ELSEWHERE
from streamgait.naming.spellings import (
    guess_channel,
    guess_clock,
    guess_sole,
    is_axis,
    is_counter,
    is_vector,
    side_of,
    telling_words,
    with_axis,
)

MOST_WORDS = 12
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
    words = re.findall(r"[^\W_]+", stem)[-MOST_WORDS:]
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
