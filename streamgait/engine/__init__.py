"""The engine turns one walker's blocks of samples into events. It does no I/O.

`core` holds the `Engine`. It hands each block to a `sensor.Sensor` for each side, which runs the
detector and the meters, and passes their reports to the analyses in `streamgait.analysis`. `driver`
runs an engine through a whole file or stream. It also shows each block and its events to
`diagnosis`, which turns faults into remarks, and asks `no_steps` why no steps are found.
"""

from streamgait.engine.core import Engine

__all__ = ["Engine"]
