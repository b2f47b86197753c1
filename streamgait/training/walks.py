"""Labelled walks, held in memory, and their division by person."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamgait.analysis.settings import Analysis
from streamgait.channels import Channel, Side, offers, parse_channel
from streamgait.detectors.track import Track
from streamgait.engine import Engine
from streamgait.errors import DataError, UsageError
from streamgait.events import Event, Mtc, Placement, ToeCycle
from streamgait.kernels.ring import fill
from streamgait.models import Model
from streamgait.recordings.labels import Labels
from streamgait.samples import Block, Floats

MAX_JUMP_S = 365 * 86_400
"""No walk pauses for a year. A clock that is set to the date in mid-walk jumps by decades."""


@dataclass(frozen=True)
class Walk:
    name: str
    person: str
    blocks: Sequence[Block]
    labels: Labels
    place: str = ""
    """Where its IMUs are worn, if that is known apart from the channels' names."""

    @cached_property
    def channels(self) -> list[Channel]:
        layouts = dict.fromkeys(block.channels for block in self.blocks)
        return [parse_channel(name) for names in layouts for name in names]

    @property
    def lab(self) -> str:
        """The data set of a public walk."""
        return self.person.rpartition("/")[0]

    def placements(self, model: Model | str) -> list[tuple[Side, str]]:
        """Each place that a model finds for its IMUs."""
        events = self.events(model, Analysis(symmetry=False))
        return [(event.side, event.place) for event in events if isinstance(event, Placement)]

    def events(self, model: Model | str | None, analysis: Analysis | None = None) -> list[Event]:
        engine = Engine(self.name, model=model, analysis=analysis)
        events = [event for block in self.blocks for event in engine.push(block)]
        return events + engine.flush()

    @cached_property
    def swings(self) -> list[Mtc | ToeCycle]:
        """What a forecaster gets to see of this walk."""
        events = self.events(None, Analysis(symmetry=False, details=True))
        return [event for event in events if isinstance(event, Mtc | ToeCycle)]

    def check_clock(self) -> None:
        """Labels count from the first sample, which means nothing once the clock has been set."""
        stamps = [block.times_s for block in self.blocks if block.times_s is not None]
        times_s = np.sort(np.concatenate([[], *stamps]))
        if (jumps := np.diff(times_s) > MAX_JUMP_S).any():
            row = jumps.argmax()
            raise DataError(
                f"{self.name}: its clock jumps by {times_s[row + 1] - times_s[row]:.3g} s at "
                f"{times_s[row] - times_s[0]:.2f} s; split the file there, or correct its times"
            )

    def signal(
        self, side: Side, quantities: Sequence[str], rate_hz: float, bridge_s: float = 0.03
    ) -> Floats | None:
        """One foot's whole signal, resampled as the engine would, with NaN in its gaps."""
        pieces = list(self._pieces(side, quantities, rate_hz, bridge_s))
        if not pieces:
            return None
        signal = np.full((pieces[-1][0] + len(pieces[-1][1]), len(quantities)), np.nan)
        for start, piece in pieces:
            signal[start : start + len(piece)] = piece
        return signal

    def runs(
        self, side: Side, quantities: Sequence[str], rate_hz: float, bridge_s: float
    ) -> Iterator[tuple[int, Floats]]:
        """The unbroken runs of `signal`, without the memory that its pauses would take."""
        stretches: list[tuple[int, list[Floats]]] = []
        stop = -1
        for start, piece in self._pieces(side, quantities, rate_hz, bridge_s):
            if start != stop:
                stretches.append((start, []))
            stretches[-1][1].append(piece)
            stop = start + len(piece)
        for start, pieces in stretches:
            for offset, run in unbroken_runs(np.concatenate(pieces)):
                yield start + offset, run

    def _pieces(
        self, side: Side, quantities: Sequence[str], rate_hz: float, bridge_s: float
    ) -> Iterator[tuple[int, Floats]]:
        """What the resampler writes, each piece with its index on the grid."""
        self.check_clock()
        track, filled, origin_s = None, 0, None
        for block in self.blocks:
            assert block.times_s is not None
            origin_s = float(block.times_s[0]) if origin_s is None else origin_s
            channels = [parse_channel(name) for name in block.channels]
            if not offers(channels, side, quantities):
                continue
            track = track or Track(channels, side, quantities, rate_hz, bridge_s)
            track.tap(channels)
            row, rows = 0, len(block)
            while row < rows:
                row, stop, _ = fill(
                    track.state,
                    track.ring,
                    track.taps,
                    block.times_s,
                    block.values,
                    origin_s,
                    row,
                    rows,
                )
                start = max(filled, stop - len(track.ring))
                yield start, track.ring[np.arange(start, stop) % len(track.ring), :-1]
                filled = stop


def unbroken_runs(signal: Floats) -> Iterator[tuple[int, Floats]]:
    """Each stretch without NaN, with the index at which it starts."""
    valid = np.isfinite(signal).all(axis=1)
    edges = np.flatnonzero(np.diff(valid, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        yield int(start), np.ascontiguousarray(signal[start:stop])


Split = tuple[list[Walk], list[Walk]]
"""Walks to train on and walks to test on, with nobody in both."""


def folds_by_person(walks: Sequence[Walk], folds: int, seed: int = 0) -> list[Split]:
    people = sorted({walk.person for walk in walks})
    if folds < 2:
        raise UsageError("--folds must be 2 or more")
    if len(people) < 2:
        raise DataError(
            f"folds need two people or more, and all walks are of {people[0]!r}; "
            "tell people apart with --person"
        )
    order = np.random.default_rng(seed).permutation(len(people))
    fold_of = {people[index]: rank % folds for rank, index in enumerate(order)}
    return [
        (
            [walk for walk in walks if fold_of[walk.person] != fold],
            [walk for walk in walks if fold_of[walk.person] == fold],
        )
        for fold in range(min(folds, len(people)))
    ]
