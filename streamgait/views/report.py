"""Renders the report: one self-contained HTML page about a walk."""

import base64
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean, median, pstdev
from typing import Any, TypeVar

import jinja2
import numpy as np

from streamgait import __version__
from streamgait.analysis.settings import Analysis
from streamgait.analysis.summary import OUTLIER_RULE, summarise, summarise_bouts
from streamgait.analysis.symmetry import symmetry_index
from streamgait.channels import SIDES, Side
from streamgait.engine import Engine
from streamgait.events import Bout, Event, Gap, Mtc, SensorFault, Stance, Stride, SymmetryChange
from streamgait.models import Model
from streamgait.offline import run_through
from streamgait.recordings import Recording
from streamgait.samples import Floats
from streamgait.views import figures
from streamgait.views.formatting import (
    MEASURE_NAMES,
    bout_row,
    in_words,
    remarks_to_show,
    signal_of,
    signal_title,
)

E = TypeVar("E", bound=Event)
EXCERPT_S = 5.0
"""The length of the stretch of signal that is plotted, from the middle of the walk."""
MAX_NOTICES, MAX_BOUTS = 20, 40


@dataclass(frozen=True)
class Plot:
    """One figure of the report: its title, and its image as a data URL."""

    title: str
    source: str


def render_report(recording: Recording, model: Model | str | None, analysis: Analysis) -> str:
    recording.log_remarks()
    engine = Engine(recording.name, model=model, analysis=replace(analysis, details=True))
    events = [event for batch in run_through(engine, recording) for event in batch]
    strides, clearances = _only(Stride, events), _only(Mtc, events)
    stances = [
        s for s in _only(Stance, events) if engine.models[s.side].sensor == "insole" or s.calibrated
    ]
    errors_mm = [event.sd_mm for event in clearances if event.sd_mm]
    notices = [event for event in events if isinstance(event, Gap | SensorFault)]
    bouts = summarise_bouts(events)
    longest = sorted(bouts, key=lambda each: -each.bout.duration_s)[:MAX_BOUTS]
    middle_s = strides[len(strides) // 2].time_s if strides else 0.0
    if bouts[1:]:
        middle_s = longest[0].bout.time_s + longest[0].bout.duration_s / 2
    duration_s, traces = _excerpt(recording, engine, max(middle_s - EXCERPT_S / 2, 0.0))
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        recording=recording,
        duration_s=duration_s,
        summaries=summarise(events),
        bouts=[each.bout for each in bouts],
        bout_rows=[bout_row(each) for each in sorted(longest, key=lambda each: each.bout.time_s)],
        outlier_rule=OUTLIER_RULE,
        plots=list(_plots(engine, events, traces, stances)),
        clearance=list(_clearance_rows(clearances)),
        error_mm=median(errors_mm) if errors_mm else None,
        symmetry=list(_symmetry_rows(strides, stances, clearances)),
        changes=[in_words(event) for event in _only(SymmetryChange, events)[:MAX_NOTICES]],
        notices=[in_words(event) for event in notices[:MAX_NOTICES]],
        counts=Counter(event.type for event in notices),
        notes=remarks_to_show(recording.remarks) + engine.notes,
        models=_accuracies(engine),
        version=__version__,
    )


def _accuracies(engine: Engine) -> list[tuple[Model, Mapping[str, Any]]]:
    """Each model that ran, with its accuracy for the place where its sensor was worn."""
    used = dict.fromkeys((m, engine.placements.get(side)) for side, m in engine.models.items())
    return [(m, m.accuracy.get("elsewhere", {}).get(place, m.accuracy)) for m, place in used]


def _only(kind: type[E], events: Sequence[Event]) -> list[E]:
    return [event for event in events if isinstance(event, kind)]


def _excerpt(
    recording: Recording, engine: Engine, start_s: float
) -> tuple[float, dict[Side, tuple[Floats, Floats]]]:
    """The recording's length, and a few seconds of each foot's signal."""
    pieces: dict[Side, list[Floats]] = {side: [] for side in engine.models}
    origin_s, end_s = None, 0.0
    for block in recording.blocks():
        assert block.times_s is not None
        origin_s = block.times_s[0] if origin_s is None else origin_s
        times_s = block.times_s - origin_s
        end_s = max(end_s, times_s[-1])
        rows = slice(*np.searchsorted(times_s, [start_s, start_s + EXCERPT_S]))
        for side in engine.models:
            if (values := signal_of(block[rows], engine, side)) is not None and len(values):
                pieces[side].append(np.array([times_s[rows], values]))
    joined = {side: np.hstack(parts) for side, parts in pieces.items() if parts}
    return end_s, {side: (table[0], table[1]) for side, table in joined.items()}


def _plots(
    engine: Engine,
    events: Sequence[Event],
    traces: dict[Side, tuple[Floats, Floats]],
    stances: Sequence[Stance],
) -> Iterator[Plot]:
    def plot(caption: str, axes: Any) -> Plot:
        return Plot(
            caption, "data:image/svg+xml;base64," + base64.b64encode(figures.as_svg(axes)).decode()
        )

    axes = figures.new_axes("time (s)", signal_title(engine, next(iter(engine.models))))
    figures.draw_signals(axes, traces, events)
    yield plot("Signals and events in mid-walk", axes)
    if (bouts := _only(Bout, events))[1:]:
        figures.draw_bouts(axes := figures.new_axes("time (min)", "steps a minute"), bouts)
        yield plot("Bouts", axes)
    for kind, field, caption, label in (
        (Stride, "stride_s", "Stride times", "stride (s)"),
        (Stride, "stance_s", "Stance times", "stance (s)"),
        (Stride, "length_m", "Stride lengths", "length (m)"),
        (Mtc, "mtc_mm", "Minimum toe clearance", "clearance (mm)"),
        (Mtc, "mid_swing_mm", "Toe height at the foot's peak speed", "height (mm)"),
    ):
        if own := [event for event in _only(kind, events) if getattr(event, field) is not None]:
            figures.draw_series(axes := figures.new_axes("time (s)", label), own, field)
            yield plot(caption, axes)
    if stances:
        label = "force (body weights)" if stances[0].calibrated else "force (own scale)"
        figures.draw_mean_curves(axes := figures.new_axes("stance (%)", label), stances)
        yield plot("Mean force through stance, ± SD", axes)


def _values(events: Sequence[Event], field: str, side: Side) -> list[float]:
    return [value for e in events if e.side == side and (value := getattr(e, field)) is not None]


def _clearance_rows(clearances: Sequence[Mtc]) -> Iterator[dict[str, Any]]:
    for side in SIDES:
        if swings := sum(event.side == side for event in clearances):
            lowest, middle = (_values(clearances, f, side) for f in ("mtc_mm", "mid_swing_mm"))
            yield {
                "side": side,
                "swings": swings,
                "minima": len(lowest),
                "clearance": _mean_and_sd(lowest),
                "lowest": f"{min(lowest):.1f}" if lowest else "",
                "middle": _mean_and_sd(middle),
            }


def _mean_and_sd(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f} ± {pstdev(values):.1f}" if values else ""


def _symmetry_rows(
    strides: Sequence[Stride], stances: Sequence[Stance], clearances: Sequence[Mtc]
) -> Iterator[dict[str, Any]]:
    loads = [stance for stance in stances if stance.calibrated]
    sources: dict[str, tuple[Sequence[Event], str, str]] = {
        **{name: (strides, f"{name}_s", "{:.3f} s") for name in ("stance", "swing", "step")},
        **{name: (loads, name, "{:.2f} BW") for name in ("fz1", "fz3")},
        "mtc": (clearances, "mtc_mm", "{:.1f} mm"),
    }
    for name, (events, field, form) in sources.items():
        if all(sides := [_values(events, field, side) for side in SIDES[:2]]):
            left, right = map(median, sides)
            yield {
                "name": MEASURE_NAMES[name],
                "left": form.format(left),
                "right": form.format(right),
                "index": symmetry_index(left, right),
            }
