"""The one signal of a foot that shows its steps best, and the colours of the two sides."""

import numpy as np

from streamgait.channels import Side, columns_of, parse_channel, vector
from streamgait.samples import Block, Floats

COLOURS: dict[Side, str] = {"left": "#0072b2", "right": "#d55e00", None: "#009e73"}
"""From Okabe and Ito's palette, which colour-blind people can tell apart."""
_QUANTITIES = {"insole": ("force",), "imu": vector("gyr"), "markers": ("toe_z",)}
TITLES = {"insole": "force", "imu": "angular speed (deg/s)", "markers": "toe height (mm)"}


def trace(block: Block, side: Side, sensor: str) -> Floats | None:
    """None if the block does not hold that foot's sensor."""
    channels = [parse_channel(name) for name in block.channels]
    columns = [at for name in _QUANTITIES[sensor] for at in columns_of(channels, side, name)]
    if not columns:
        return None
    values = block.values[:, columns] * [channels[at].gain for at in columns]
    signal: Floats = np.linalg.norm(values, axis=1) if sensor == "imu" else values.sum(axis=1)
    return signal
