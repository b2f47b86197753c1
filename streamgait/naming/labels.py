"""Makes column names from labels: the words around printed numbers, a topic, or an LSL stream's."""

import re
from collections.abc import Sequence

from streamgait.channels import AXES
from streamgait.naming.parts import OTHER_BODY_PARTS, guess_column, side_among
from streamgait.naming.spellings import (
    guess_channel,
    guess_force_sensor,
    is_axis,
    is_clock,
    is_counter,
    is_vector,
    side_of,
    spell_unit,
    split_name,
    with_axis,
    without_fillers,
)

MAX_WORDS = 12
"""Only this many words at the end of a label are searched for a meaning."""
_NEVER_TRIMMED = re.compile(f"{OTHER_BODY_PARTS.pattern}|gravity|mag", re.IGNORECASE)
"""Words that must stay in a name, since without them another sensor would pass for a foot's."""


def is_known(name: str) -> bool:
    """Whether a name or label means a channel, a vector, a clock or a counter."""
    known = guess_channel(name) or guess_force_sensor(name) or is_counter(name) or is_clock(name)
    return bool(known or expand_label(name, 3) or expand_label(name, 6))


def without_prefix(name: str, leads: bool = False) -> str:
    """A name without the words before its known part, such as a log's prefix. Its side is kept.

    It is trimmed to a clock's name only if it `leads` its line, since further on, `stance time` is
    no clock.
    """
    stem, bracket, unit = name.partition("[")
    words = re.findall(r"[^\W_]+", stem)[-MAX_WORDS:]
    if is_known(name):
        return name
    for start in range(1, len(words)):
        if _NEVER_TRIMMED.fullmatch(words[start - 1]):
            break
        rest = " ".join(words[start:]) + bracket + unit
        if is_clock(rest):
            return rest if leads else name
        guess = guess_channel(rest)
        # Alone, `load` or `pressure` may be a foot's force. After another word, that is unlikely.
        if is_known(rest) and not (guess and guess.channel.quantity == "force" and guess.rank):
            return " ".join([*filter(side_of, words[:start]), rest])
    return name


def expand_label(label: str, count: int) -> list[str] | None:
    """The names of `count` numbers under one label, such as `acc`, `a/g` or `FSR`.

    None if the label does not tell what they are.
    """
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
    """A message's column names, completed by the label that its topic gives."""
    bare = [name.isdecimal() or not without_fillers([name]) for name in names]
    whole = [label] if sum(bare) == 1 else expand_label(label, sum(bare)) or []
    if len(names) > 1 and not is_known(label):
        return names
    return tuple(
        whole.pop(0) if is_bare and whole else f"{label} {name}" if is_axis(name) else name
        for name, is_bare in zip(names, bare, strict=True)
    )


def stream_columns(
    title: str, kind: str, described: Sequence[tuple[str, str]], count: int, named: bool = False
) -> list[str]:
    """The column names of a Lab Streaming Layer stream, live or in an XDF file.

    `described` holds each channel's label and unit. The stream's name, `title`, may add a side, and
    its type, `kind`, the sensor. With `named`, the title is put before the labels, to tell several
    streams apart.
    """
    labels, units = [label for label, _ in described], [spell_unit(unit) for _, unit in described]
    if len(labels) != count or not all(labels):
        own = [title] if count == 1 else expand_label(title, count) or expand_label(kind, count)
        labels, units = own or [str(at + 1) for at in range(count)], [""] * count
    names = []
    for label, unit in zip(labels, units, strict=True):
        side = None if side_among(label) else side_among(title)
        candidates = [f"{title} {label}"] * named + [f"{side or ''} {label}".strip()]
        candidates += [f"{side or ''} {kind} {label}".strip()]
        name = next(filter(guess_column, candidates), candidates[0])
        names.append(f"{name} [{unit}]" if unit and not split_name(name)[1] else name)
    return names
