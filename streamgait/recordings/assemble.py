"""From any format's named columns to a recording in known units, with z up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamgait.channels import MARKERS, Channel
from streamgait.errors import DataError
from streamgait.naming import Hints, assign, stand_upright
from streamgait.naming.spellings import guess_channel, side_in
from streamgait.recordings.infer import Evidence, infer_units, infer_up
from streamgait.recordings.recording import Recording, stem_of
from streamgait.samples import Block, Floats

Chunks = Callable[[Sequence[int]], Iterator[tuple[Floats, Floats]]]
"""Given columns, yields their times in seconds and their values, from the file's start."""


def assemble(
    path: Path,
    format_name: str,
    names: Sequence[str],
    chunks: Chunks,
    hints: Hints,
    rate_hz: float | None = None,
    stated_up: str | None = None,
) -> Recording:
    chosen = assign(names, hints, _empty_markers(names, chunks)).channels
    columns, channels, notes = list(chosen), list(chosen.values()), []
    if not any(channel.side for channel in channels) and (side := side_in(stem_of(path))):
        channels = [replace(channel, side=side) for channel in channels]
        notes.append(f"the foot is the {side} one, going by the file's name")
    markers = [at for at, channel in enumerate(channels) if channel.role in MARKERS]

    def values_of() -> Iterator[tuple[Floats, Floats]]:
        for times_s, values in chunks(columns):
            for x in markers[::3]:  # Many labs write a hidden marker as 0, 0, 0.
                values[~values[:, x : x + 3].any(axis=1), x : x + 3] = np.nan
            yield times_s, values

    evidence = _evidence(channels, values_of())
    rate_hz = rate_hz or evidence.rate_hz
    if rate_hz < 45:
        notes.append(f"{rate_hz:.3g} Hz is below the 50 Hz that the models are made for")
    channels = infer_units(evidence, notes)
    if markers:
        up = hints.up or infer_up(replace(evidence, channels=channels), stated_up, notes)
        channels = [stand_upright(channel, up) for channel in channels]
    own_names = tuple(map(str, channels))
    return Recording(
        path,
        stem_of(path),
        format_name,
        rate_hz,
        {name: names[column] for name, column in zip(own_names, columns, strict=True)},
        lambda: (Block(own_names, values, times_s) for times_s, values in values_of()),
        notes,
    )


def _empty_markers(names: Sequence[str], chunks: Chunks) -> set[int]:
    """Marker columns that are mostly hidden, such as those worn only for the static trial."""
    guesses = {at: guess for at, name in enumerate(names) if (guess := guess_channel(name))}
    columns = [at for at, guess in guesses.items() if guess.channel.role in MARKERS]
    for _, values in chunks(columns) if columns else ():
        seen = (np.nan_to_num(values) != 0).mean(axis=0)
        return {at for at, share in zip(columns, seen, strict=True) if share <= 0.5 * seen.max()}
    return set()


def _evidence(channels: list[Channel], chunks: Iterator[tuple[Floats, Floats]]) -> Evidence:
    """The first chunk in which the foot moves, since only that can settle units and axes."""
    first = None
    for times_s, values in chunks:
        evidence = Evidence(channels, times_s, values)
        first = first or evidence
        if not evidence.needs_motion or evidence.moves:
            return evidence
    if first is None:
        raise DataError("the file holds no samples")
    return first
