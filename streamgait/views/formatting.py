"""Rows of results: a table on a terminal, and JSON Lines anywhere else.

The one signal of a foot that shows its steps best, and the colours of the two sides.

Events and measures in plain words.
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


def as_clock(time_s: float) -> str:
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
    ahead_ms, off_ms = (
        1000 * (strike.time_s - at_s) for at_s in (forecast.time_s, forecast.strike_s)
    )
    return (
        f"strike forecast {abs(ahead_ms):.0f} ms {'ahead' if ahead_ms >= 0 else 'late'}, off by "
        f"{abs(off_ms):.0f} ms (90%: ±{500 * (forecast.high_s - forecast.low_s):.0f} ms)"
    )


def bout_row(summary: BoutSummary) -> dict[str, Any]:
    """For a table. The stride time and its variability are the means of the two feet's."""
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


def beside_faults(remarks: Iterable[Remark]) -> list[str]:
    """The remarks for a view that lists each fault's event anyway, but not its remedy."""
    return [str(remark) for remark in remarks if remark.problem or remark.topic != "fault"]


def indices_of(symmetry: Symmetry) -> dict[str, float]:
    """The indices that the sensors give, by their plain names."""
    indices = {
        name: getattr(symmetry, f"{measure}_index") for measure, name in MEASURE_NAMES.items()
    }
    return {name: index for name, index in indices.items() if index is not None}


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


Rows = Sequence[Mapping[str, Any]]


def show(rows: Rows, title: str = "") -> None:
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
    return (
        "-"
        if value is None
        else f"{value:.5g}"
        if isinstance(value, float)
        else printable(str(value))
    )
