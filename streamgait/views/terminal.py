"""The live view in a terminal, drawn by a thread of its own."""

from collections.abc import Sequence
from itertools import islice

from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamgait._util.text_safety import printable
from streamgait.channels import SIDES, Side
from streamgait.events import HeelStrike
from streamgait.views.formatting import COLOURS, indices_of
from streamgait.views.state import LiveState, WalkerState

MAX_WALKERS = 6
PHASE_CELLS = 12
_HEADINGS = ("foot", "phase", "strides", "stride", "stance", "swing", "delay", "stride times")
_BARS = "▁▂▃▄▅▆▇█"


def live_view(live_state: LiveState) -> Live:
    return Live(get_renderable=lambda: render(live_state), refresh_per_second=8)


def render(live_state: LiveState) -> RenderableType:
    """A table for each of the first walkers, with a row for each foot."""
    walkers = dict(live_state.walkers)  # The event loop goes on changing the original.
    if not walkers:
        return Text("waiting for the first step", "dim")
    parts = [_walker(name, walker) for name, walker in islice(walkers.items(), MAX_WALKERS)]
    if len(walkers) > MAX_WALKERS:
        parts.append(Text(f"and {len(walkers) - MAX_WALKERS} more; --web shows them all", "dim"))
    return Group(*parts)


def _walker(name: str, walker: WalkerState) -> RenderableType:
    table = Table(
        title=Text(printable(name), "bold"), title_justify="left", box=None, pad_edge=False
    )
    for heading in _HEADINGS:
        table.add_column(heading, header_style="dim", no_wrap=True)
    lines: list[RenderableType] = [table]
    for side in SIDES:
        if contacts := [event for event in walker.contacts.copy() if event.side == side]:
            strides = [event for event in walker.strides.copy() if event.side == side]
            last = strides[-1] if strides else None
            delays_s = [e.detected_s - e.time_s for e in contacts if isinstance(e, HeelStrike)]
            table.add_row(
                Text(side or "foot", COLOURS[side]),
                "█ stance" if isinstance(contacts[-1], HeelStrike) else "  swing ",
                str(last.stride if last else 0),
                *(
                    _seconds(getattr(last, phase, None))
                    for phase in ("stride_s", "stance_s", "swing_s")
                ),
                f"{delays_s[-1] * 1000:.0f} ms" if delays_s else "",
                Text(_sparkline([stride.stride_s for stride in strides[-16:]]), COLOURS[side]),
            )
            lines += _ahead(walker, side) + _clearance(walker, side)
    if distance := walker.distance_text:
        lines.append(Text(distance))
    if walker.symmetry:
        shown = islice(indices_of(walker.symmetry).items(), 3)
        lines.append(
            Text("left minus right: " + ", ".join(f"{key} {value:+.1f}%" for key, value in shown))
        )
    lines += [Text(notice, "yellow") for notice in list(walker.notices)[-3:]]
    return Group(*lines)


def _ahead(walker: WalkerState, side: Side) -> list[Text]:
    """A foot's phase as a bar, and how its last strike forecast turned out."""
    if (phases := walker.phases) is None:
        return []
    filled = round(phases.get(side, 0) / 100 * PHASE_CELLS)
    percent = f"{int(phases[side]):2}%" if side in phases else "   "
    bar = "━" * filled + "·" * (PHASE_CELLS - filled)
    return [
        Text(f"{side or 'foot':5} {bar} {percent} {walker.outcomes.get(side, '')}", COLOURS[side])
    ]


def _clearance(walker: WalkerState, side: Side) -> list[Text]:
    """A foot's latest toe clearance, and the forecasts for its next five swings."""
    own = [height_mm for own_side, _, height_mm in walker.heights() if own_side == side]
    if not own:
        return []
    now = "none" if own[-1] is None else f"{own[-1]:4.1f} mm"
    measure = "height at peak speed" if walker.lacks_minima(side) else "clearance"
    text = f"{side or 'foot':5} toe {measure} {now}"
    if ahead := [walker.forecasts[side, k] for k in range(1, 6) if (side, k) in walker.forecasts]:
        values = " ".join(f"{forecast.mtc_mm:.0f}" for forecast in ahead)
        text += f", next five {values} (90%: {ahead[0].low_mm:.0f} to {ahead[0].high_mm:.0f})"
    return [Text(text, COLOURS[side])]


def _seconds(value: float | None) -> str:
    return "" if value is None else f"{value:.3f} s"


def _sparkline(values: Sequence[float]) -> str:
    low, high = min(values, default=0), max(values, default=0)
    return "".join(_BARS[int(7.99 * (value - low) / max(high - low, 0.02))] for value in values)
