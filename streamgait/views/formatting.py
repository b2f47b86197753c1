"""The wording, colours and tables that the views and the commands share.

This module puts events and measures into plain words, picks the signal that shows a foot's steps
best, and prints rows of results: as a table on a terminal, and as JSON Lines anywhere else.
"""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamgait._util.text_safety import printable
from streamgait.analysis.summary import BoutSummary
from streamgait.channels import Side, columns_of, parse_channel, vector
from streamgait.engine import Engine
from streamgait.events import Gap, HeelStrike, SensorFault, StrikeForecast, Symmetry, SymmetryChange
from streamgait.remarks import Remark
from streamgait.samples import Block, Floats

Rows = Sequence[Mapping[str, Any]]

COLOURS: dict[Side, str] = {"left": "#0072b2", "right": "#d55e00", None: "#009e73"}
"""Each side's colour, from Okabe and Ito's palette, which colour-blind people can tell apart."""
MEASURE_NAMES = {
    "stance": "stance time",
    "swing": "swing time",
    "step": "step time",
    "fz1": "landing force",
    "fz3": "push-off force",
    "valley": "mid-stance dip",
    "mtc": "toe clearance",
}
_FAULTS = {
    "dead": "the sensor sends no valid values",
    "stuck": "the reading does not change for a while, as that of an unloaded or stuck sensor",
    "silent": "no steps are seen although the other foot walks",
}
_SIGNALS = {
    "insole": ("force", ("force",)),
    "imu": ("angular speed (deg/s)", vector("gyr")),
    "acc": ("acceleration (m/s²)", vector("acc")),
    "markers": ("toe height (mm)", ("toe_z",)),
}
"""The title and the quantities of the signal that is plotted for each kind of sensor."""


def as_clock(time_s: float) -> str:
    """A time as M:SS, or as H:MM:SS from an hour on."""
    minutes, seconds = divmod(int(time_s), 60)
    hours, past = divmod(minutes, 60)
    return f"{hours}:{past:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def in_words(event: Gap | SensorFault | SymmetryChange) -> str:
    if isinstance(event, Gap):
        what = f"no samples for {event.duration_s:.2f} s"
    elif isinstance(event, SensorFault):
        what = _FAULTS.get(event.reason.partition(":")[0], event.reason)
    else:
        direction = "rose" if event.change > 0 else "fell"
        what = f"{MEASURE_NAMES[event.measure]} {direction} by {abs(event.change):g} {event.unit}"
    return f"{as_clock(event.time_s)}  {f'{event.side} foot' if event.side else 'sensor'}: {what}"


def outcome_of(forecast: StrikeForecast, strike: HeelStrike) -> str:
    """Say how early a strike was forecast, and how far off the forecast was."""
    ahead_ms, off_ms = (
        1000 * (strike.time_s - at_s) for at_s in (forecast.time_s, forecast.strike_s)
    )
    return (
        f"strike forecast {abs(ahead_ms):.0f} ms {'ahead' if ahead_ms >= 0 else 'late'}, off by "
        f"{abs(off_ms):.0f} ms (90%: ±{500 * (forecast.high_s - forecast.low_s):.0f} ms)"
    )


def bout_row(summary: BoutSummary) -> dict[str, Any]:
    """A bout as a table's row. The stride time and its variability are means over the feet."""
    bout, spreads = summary.bout, [foot.stride for foot in summary.feet if foot.stride]
    return {
        "start": as_clock(bout.time_s),
        "duration_s": round(bout.duration_s, 1),
        "steps": bout.steps,
        "steps_a_minute": round(bout.cadence_steps_per_min, 1),
        "stride_s": round(fmean(each.mean_s for each in spreads), 3) if spreads else None,
        "cv_percent": round(fmean(each.cv_percent for each in spreads), 1) if spreads else None,
        "distance_m": bout.distance_m,
    }


def remarks_to_show(remarks: Iterable[Remark]) -> list[str]:
    """The remarks to show in a view that lists the sensor fault events as well.

    A mere note on a fault would repeat its event, and is left out. A warning stays, because it
    gives the remedy.
    """
    return [str(remark) for remark in remarks if remark.problem or remark.topic != "fault"]


def indices_of(symmetry: Symmetry) -> dict[str, float]:
    """The symmetry indices that the sensors are able to give, by their plain names."""
    indices = {
        name: getattr(symmetry, f"{measure}_index") for measure, name in MEASURE_NAMES.items()
    }
    return {name: index for name, index in indices.items() if index is not None}


def signal_title(engine: Engine, side: Side) -> str:
    return _signal(engine, side)[0]


def signal_of(block: Block, engine: Engine, side: Side) -> Floats | None:
    """The signal to plot for one side, or None if the block does not hold that side's sensor."""
    channels = [parse_channel(name) for name in block.channels]
    quantities = _signal(engine, side)[1]
    columns = [at for name in quantities for at in columns_of(channels, side, name)]
    if not columns:
        return None
    values = block.values[:, columns] * [channels[at].gain for at in columns]
    signal: Floats = np.linalg.norm(values, axis=1) if quantities[1:] else values.sum(axis=1)
    return signal


def _signal(engine: Engine, side: Side) -> tuple[str, tuple[str, ...]]:
    """A side's entry in `_SIGNALS`.

    An IMU on the trunk shows its acceleration, because the trunk hardly rotates but is jolted by
    each strike.
    """
    model = engine.models[side]
    shows_acc = model.method == "acc" or engine.placements.get(side) == "trunk"
    return _SIGNALS["acc" if shows_acc else model.sensor]


def show(rows: Rows, title: str = "") -> None:
    """Print rows as a table on a terminal, and as JSON Lines anywhere else."""
    if sys.stdout.isatty():
        print_table(rows, title)
    else:
        for row in rows:
            print(json.dumps(row), flush=True)


def print_table(rows: Rows, title: str = "") -> None:
    console = Console(width=None if sys.stdout.isatty() else 160)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    for column in columns:
        table.add_column(Text(column.replace("_", " ")), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(row.get(column))) for column in columns))
    if title:
        console.print(Text(printable(title), "bold"))
    console.print(table, "")


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:.5g}"
    return "-" if value is None else printable(str(value))
