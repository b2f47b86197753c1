"""Names the numbers in a printed line, from the text between them."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from streamgait.channels import Side
from streamgait.naming.header import NUMBER
from streamgait.naming.labels import expand_label, is_known, without_prefix
from streamgait.naming.spellings import (
    TIME_UNITS,
    is_axis,
    is_clock,
    is_counter,
    is_unit,
    is_vector,
    side_of,
    spell_unit,
)
from streamgait.wire.base import MAX_NAME_LENGTH

# The 1 of "FSR 1:", "FSR[1] =" or "Sensor #1 value:" is a part of the label, but not "Sample 1:".
_INDEX = (
    r"(?:(?<=[A-Za-z][ \[(#])|(?<=[A-Za-z] #))(?i:(?<!sample )(?<!frame )(?<!packet )(?<!time ))"
    r"[0-9]{1,2}[\])]?(?: [A-Za-z]+)* ?(?:[:=]|-+>)(?!\d+:)"
)
_VALUE = re.compile(rf"(?<![\w.^])(?=[-+.0-9nNio])(?<![A-Za-z]-)(?!{_INDEX})({NUMBER.pattern})")
_UNIT = re.compile(r"[ §]*[\[(]?([^\s,;|:=\[\]()]++)[\])]?")
_LABEL_UNIT = re.compile(r"(?<=\w)\s*[\[(]([^\d\[\]()][^\[\]()]*)[\])](?=\W*(?:[XYZxyz]\W*)?$)")
_WORD = re.compile(r"[^\W_][\w/.-]*(?<![.-])")
_TAG = re.compile(r"(?<!\w )(?<!\w)\[([^\]]*)\](?=.*\w)")
_SUFFIX = re.compile(r"[^\s,;|\])}]*")

split_values = _VALUE.split
"""Splits a line into text, a value, text and so on, with text at both ends."""


class Template(NamedTuple):
    """The form of a printed line, by which lines that hold the same columns are recognised.

    Lines with one template differ only in their numbers, and in words that name nothing. `suffixes`
    joins the characters that directly follow the numbers, so a line with a garbled digit gets
    another template. `subject` is the vector, such as `acc`, that a lone `y:` in a later line would
    belong to.
    """

    names: tuple[str, ...]
    side: Side = None
    suffixes: str = ""
    subject: str = ""


@lru_cache(maxsize=256)
def pattern_of(texts: tuple[str, ...]) -> re.Pattern[bytes]:
    """A pattern for lines with exactly these texts around plain numbers.

    Matching it is far faster than `split_values`.
    """
    return re.compile(rb"(-?[0-9]++(?:\.[0-9]++)?)".join(re.escape(t.encode()) for t in texts))


def words_in(text: str) -> list[str]:
    return _WORD.findall(text)


@lru_cache(maxsize=256)
def template_of(
    texts: tuple[str, ...], time_positions: tuple[int, ...], subject: str, side: Side
) -> Template:
    """The template of a line that has these `texts` around its values.

    The values at `time_positions` are times of day. `subject` and `side` are the vector and the
    foot that earlier lines named.
    """
    suffixes = "".join(_SUFFIX.findall(text)[0] for text in texts[1:])
    units, rests = zip(*map(_split_off_unit, texts[1:]), strict=True)
    fields = [_Field.from_text(text) for text in (_untagged(texts[0]), *rests[:-1])]
    tail = words_in(rests[-1])
    tags = [tag for field in fields for tag in field.tags] + tail * (len(tail) == 1)
    if (
        len(fields) > 1
        and not any(field.label for field in fields[1:])
        and side_of(fields[0].label)
    ):
        tags, fields[0] = [fields[0].label], _Field("", [fields[0].label])
    if len(fields) == 2 and fields[0].label and texts[1] == ":":  # Teleplot's name:time:value
        fields = [_Field("time[ms]" if texts[0].startswith(">") else "time", []), fields[0]]
    for at in time_positions:
        label = fields[at].label
        fields[at] = _Field(f"{label if is_clock(label) else 'clock'}[s]", [])
    if not fields[0].label and fields[1:] and spell_unit(units[0]) in TIME_UNITS:
        fields[0] = _Field("time", fields[0].tags)
    if texts[0].startswith(("#", "$")) and not is_known(fields[0].label):  # as in $DATA,1,2
        fields[0] = _Field("", [])
    if is_known(subject) and not any(field.label for field in fields):
        fields[0] = _Field(subject, [])
    subject = _complete_labels(fields, subject)
    names = _with_units(_names(fields), units)
    side = next(filter(None, (side_of(tag.rpartition(" ")[2]) for tag in tags)), side)
    return Template(tuple(name[:MAX_NAME_LENGTH] for name in names), side, suffixes, subject)


@dataclass(slots=True)
class _Field:
    """The words that precede one number in a printed line.

    `label` is those right before the number, and `tags` are earlier cells that hold no number.
    """

    label: str
    tags: list[str]
    is_cell: bool = False
    """Whether the label stands in a cell of its own, as in `acc,1,2,3`."""

    @classmethod
    def from_text(cls, text: str) -> "_Field":
        unit = _LABEL_UNIT.search(text)
        cells = re.split("[,;|]", _LABEL_UNIT.sub("", text))
        *tags, label = (" ".join(words_in(cell)) for cell in cells)
        if is_cell := not label and bool(tags) and not re.search("[:=]", cells[-2]):
            label = tags.pop()
        label += f"[{unit[1]}]" if unit and label else ""
        return cls(label, list(filter(None, tags)), is_cell)


def _untagged(text: str) -> str:
    """A line's start without log tags such as `[INFO]`. A tag that names a column stays."""
    return _TAG.sub(lambda tag: tag[0] if is_known(tag[1]) else "", text)


def _split_off_unit(text: str) -> tuple[str, str]:
    """Split the text after a number into the unit that it begins with, if any, and the rest."""
    match = _UNIT.match(text)
    is_label = match and text[0] == " " and re.match(r"\s*[:=]", text[match.end() :])
    if match and not is_label and match[1] != "-" and is_unit(match[1]):
        return match[1], text[match.end() :]
    return "", text


def _complete_labels(fields: list[_Field], subject: str) -> str:
    """Carry a label's foot and vector on to later labels, as in `Left acc x: 1, y: 2`.

    The fields are changed in place. Returns the subject for the next line.
    """
    foot = ""
    for field in (field for field in fields if field.label):
        words = field.label.split()
        # A lone L or R before a number may as well be a length or a resistance.
        own = [word for word in words if side_of(word) and (len(word) > 1 or words[1:])]
        foot = own[-1] if own else foot
        label = _with_subject(field.label, subject) if is_axis(field.label) else field.label
        label = without_prefix(label, leads=field is fields[0])
        if foot and not is_clock(label) and not any(map(side_of, re.split("[ _]", label))):
            label = f"{foot} {label}"
        field.label = label
        if is_clock(label):
            continue
        stem = re.sub(r"[ _]?[XYZxyz](?:[ -]axis)?(?=\[|$)", "", label)
        subject = stem if stem != label and not is_axis(label) else ""
    return subject


def _with_subject(axis: str, subject: str) -> str:
    name, bracket, unit = subject.partition("[")
    return f"{name} {axis}".strip() + (bracket + unit) * ("[" not in axis)


def _names(fields: list[_Field]) -> list[str]:
    """The column names. A label names the numbers up to the next label, and others are numbered."""
    starts = [at for at, field in enumerate(fields) if field.label or not at]
    names, place = [], 0
    for start, stop in zip(starts, [*starts[1:], len(fields)], strict=True):
        first, places = fields[start], []
        for field in fields[start:stop]:
            place += 1 + len(field.tags)
            places.append(str(place))
        if not first.label:
            names += places
        elif len(places) == 1 or is_clock(first.label) or is_counter(first.label):
            names += [first.label, *places[1:]]
        elif first.is_cell and not is_known(first.label):  # a column of words
            names += [str(int(number) + 1) for number in places]
            place += 1
        else:
            # After a label in a cell of its own, one of several forces might be a time instead.
            known = expand_label(first.label, len(places))
            sure = is_vector(first.label) or not first.is_cell
            names += known if known and sure else [f"{first.label} #{place}" for place in places]
    return names


def _with_units(names: list[str], units: tuple[str, ...]) -> list[str]:
    """Add each number's unit to its name. A unit after a vector's last number is for all three."""
    result = []
    pairs = zip(names, units, strict=True)
    for _, run in groupby(pairs, lambda pair: re.sub("[XYZxyz]$", "", pair[0])):
        own, stated = zip(*run, strict=True)
        for name, unit in zip(own, stated, strict=True):
            unit = unit or stated[-1]
            result.append(f"{name}[{unit}]" if unit and "[" not in name else name)
    return result
