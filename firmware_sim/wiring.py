"""What a home-made insole's circuit makes of the force."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamgait.channels import parse_channel
from streamgait.samples import Block, Floats

TOP = 1023  # of a 10-bit converter
HALF_LOAD, SWITCH_LOAD = 0.15, 0.2
"""The shares of the full load at which an FSR equals its resistor, and a switch closes."""


def _divider(load: Floats) -> Floats:
    return (TOP * load / (load + HALF_LOAD)).round()


WIRINGS: dict[str, Callable[[Floats], Floats]] = {
    "divider": _divider,
    "pull-up": lambda load: TOP - _divider(load),
    "switch": lambda load: np.heaviside(load - SWITCH_LOAD, 0),
}


def wired(blocks: Iterable[Block], wiring: str) -> Iterator[Block]:
    """Each force as that circuit reads it. The first block must hold a stride, for its range."""
    ranges: dict[tuple[str, ...], Floats] = {}
    for block in blocks:
        forces = [parse_channel(name).role == "force" for name in block.channels]
        if block.channels not in ranges:
            ranges[block.channels] = np.nanpercentile(block.values, [15, 95], axis=0)
        low, high = ranges[block.channels]
        load = ((block.values - low) / np.maximum(high - low, 1e-12)).clip(0)
        names = [
            name.partition(" [")[0] if is_force else name
            for name, is_force in zip(block.channels, forces, strict=True)
        ]
        yield Block(names, np.where(forces, WIRINGS[wiring](load), block.values), block.times_s)
