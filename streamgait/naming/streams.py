"""The columns of a Lab Streaming Layer stream, live or in an XDF file."""

from collections.abc import Sequence

from streamgait.naming.labels import spread
from streamgait.naming.parts import guess_one, side_among
from streamgait.naming.spellings import spell_unit, split_name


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
