"""The one signal of a foot that shows its steps best, and the colours of the two sides."""

import numpy as np

from streamgait.channels import Side, columns_of, parse_channel, vector
from streamgait.engine import Engine
from streamgait.samples import Block, Floats

COLOURS: dict[Side, str] = {"left": "#0072b2", "right": "#d55e00", None: "#009e73"}
"""From Okabe and Ito's palette, which colour-blind people can tell apart."""
_SIGNALS = {
    "insole": ("force", ("force",)),
    "imu": ("angular speed (deg/s)", vector("gyr")),
    "acc": ("acceleration (m/s²)", vector("acc")),
    "markers": ("toe height (mm)", ("toe_z",)),
}


def title(engine: Engine, side: Side) -> str:
    return _signal(engine, side)[0]


def trace(block: Block, engine: Engine, side: Side) -> Floats | None:
    """None if the block does not hold that side's sensor."""
    channels, quantities = (
        [parse_channel(name) for name in block.channels],
        _signal(engine, side)[1],
    )
    columns = [at for name in quantities for at in columns_of(channels, side, name)]
    if not columns:
        return None
    values = block.values[:, columns] * [channels[at].gain for at in columns]
    signal: Floats = np.linalg.norm(values, axis=1) if quantities[1:] else values.sum(axis=1)
    return signal


def _signal(engine: Engine, side: Side) -> tuple[str, tuple[str, ...]]:
    """The trunk hardly turns, but it feels each strike."""
    model = engine.models[side]
    feels = model.method == "acc" or engine.placements.get(side) == "trunk"
    return _SIGNALS["acc" if feels else model.sensor]
