"""The plots of the report and of the symmetry study."""

import io
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamgait._util.atomic_write import write_atomically
from streamgait.channels import SIDES, Side
from streamgait.events import Bout, Event, Stance
from streamgait.samples import Floats
from streamgait.views.formatting import COLOURS

_MARKERS: dict[Side, str] = {"left": "o", "right": "x", None: "o"}


def line_style(side: Side) -> dict[str, Any]:
    """The style of a side's lines. The sides differ in dashes too, for printing without colour."""
    return {"color": COLOURS[side], "linestyle": "--" if side == "right" else "-", "linewidth": 1.3}


def new_axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(4.6, 2.6)).subplots()
    axes.figure.subplots_adjust(left=0.15, right=0.96, bottom=0.18, top=0.88)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def as_svg(axes: Axes) -> bytes:
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 0.98),
        ncols=4,
        frameon=False,
        fontsize=9,
        columnspacing=1,
    )
    assert isinstance(axes.figure, Figure)
    with mpl.rc_context({"svg.hashsalt": "streamgait"}):
        axes.figure.savefig(
            buffer := io.BytesIO(),
            format="svg",
            dpi=200,
            metadata={"Date": None, "Creator": None, "Type": None, "Format": None},
        )
    return buffer.getvalue()


def draw_series(axes: Axes, events: Sequence[Event], field: str) -> None:
    """Plot one field of these events over time, for each side."""
    for side in SIDES:
        points = [(e.time_s, getattr(e, field)) for e in events if e.side == side]
        if points := [point for point in points if point[1] is not None]:
            many = len(points) > 400
            axes.plot(
                *np.transpose(points),
                _MARKERS[side],
                color=COLOURS[side],
                markersize=1.2 if many else 3,
                label=side or "foot",
                rasterized=many,
            )


def draw_bouts(axes: Axes, bouts: Sequence[Bout]) -> None:
    """Draw each bout's cadence as a bar that is as wide as the bout lasts.

    The bar's edge keeps a short bout visible in the plot of a whole day.
    """
    axes.bar(
        [bout.time_s / 60 for bout in bouts],
        [bout.cadence_steps_per_min for bout in bouts],
        [bout.duration_s / 60 for bout in bouts],
        align="edge",
        color=COLOURS[None],
        edgecolor=COLOURS[None],
        linewidth=0.5,
        label="bout",
    )


def draw_signals(
    axes: Axes, traces: Mapping[Side, tuple[Floats, Floats]], events: Sequence[Event]
) -> None:
    """Plot each side's signal, with its heel strikes and toe offs marked on it."""
    for side, (times_s, values) in traces.items():
        # One sensor on the trunk has the contacts of both feet.
        feet = [side, *(other for other in SIDES if other not in traces)]
        shown = [e for e in events if e.side in feet and times_s[0] <= e.time_s <= times_s[-1]]
        on_trunk = any(event.type == "heel_strike" and event.side != side for event in shown)
        axes.plot(
            times_s, values, label="trunk" if on_trunk else side or "foot", **line_style(side)
        )
        for foot, (kind, marker) in product(feet, (("heel_strike", "^"), ("toe_off", "v"))):
            at_s = [event.time_s for event in shown if (event.type, event.side) == (kind, foot)]
            fill = "white" if kind == "toe_off" else COLOURS[foot]
            heights = np.interp(at_s, times_s, values)
            axes.plot(at_s, heights, marker, color=COLOURS[foot], markerfacecolor=fill, zorder=3)
    axes.plot([], "k^", label="heel strike")
    if any(event.type == "toe_off" for event in events):
        axes.plot([], "kv", markerfacecolor="white", label="toe off")


def draw_mean_curves(axes: Axes, stances: Sequence[Stance]) -> None:
    """Plot each side's mean stance curve, with a band of one standard deviation around it."""
    for side in SIDES:
        if len(curves := np.array([stance.curve for stance in stances if stance.side == side])):
            mean, spread = curves.mean(axis=0), curves.std(axis=0)
            axes.plot(mean, label=side or "foot", **line_style(side))
            axes.fill_between(
                range(len(mean)),
                mean - spread,
                mean + spread,
                color=COLOURS[side],
                alpha=0.15,
                linewidth=0,
            )


def save_timings(
    curves: Mapping[str, tuple[Sequence[float], Mapping[int, float]]], path: Path
) -> None:
    """Draw, for each sensor, its latencies in ms and its p99 in ms by the number of devices."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    spread, load = figure.subplots(1, 2)
    for (name, (latencies_ms, p99s_ms)), style in zip(curves.items(), cycle(("-", "--", ":"))):
        spread.ecdf(latencies_ms, label=name, linestyle=style)
        load.plot(list(p99s_ms), list(p99s_ms.values()), marker="o", linestyle=style)
    spread.set(title="Latency of one device", xlabel="ms", ylabel="share of packets with events")
    load.set(title="Under load, without a transport", xlabel="devices", ylabel="p99 (ms)")
    spread.set_xlim(0, None)
    load.set(yscale="log", xlim=(0, None))
    spread.legend(fontsize=8, loc="lower right")
    for axes in (spread, load):
        axes.grid(alpha=0.25)
    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, picture.getvalue())
