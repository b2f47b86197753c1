"""What the benchmarks share: their setting, timing, peers and tables."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import manual
from streamgait import Event, HeelStrike, Hints, ToeOff
from streamgait.channels import Side
from streamgait.samples import Floats
from streamgait.training.data.walks import Walk, load_walk
from streamgait.training.methods import Fold
from streamgait.training.scoring import WalkResult, score

ON_TABLE: list[Callable[[str, Sequence[Mapping[str, str]]], None]] = []


@dataclass(frozen=True)
class Setting:
    data: Path
    keep: Path | None
    gaitmap: str | None
    gaitkit: str | None
    mobgap: str | None
    reference: str | None = None

    def walk(self, name: str, rate_hz: float | None = None) -> Walk:
        return load_walk(self.data / name, Hints(rate_hz), labelled=False)


def of_lab(folds: Sequence[Fold], lab: str, place: str = "") -> list[Fold]:
    """The folds with only one lab's test walks."""
    return [
        (model, training, [walk for walk in test if (walk.lab, walk.place) == (lab, place)])
        for model, training, test in folds
    ]


def table(title: str, rows: Iterable[Mapping[str, Any]]) -> None:
    """Print rows as Markdown."""

    def cell(value: Any) -> str:
        if isinstance(value, float) and np.isnan(value):
            return "offline"
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return "-" if value is None else str(value)

    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [{key: cell(row.get(key)) for key in columns} for row in rows]
    print(f"{title}\n", manual.markdown(columns, cells), sep="\n", flush=True)
    for listener in ON_TABLE:
        listener(title, cells)


def figures(outcomes: Sequence[WalkResult], tolerance_s: float = 0.1) -> dict[str, Any]:
    """The usual columns for heel strikes, and two for toe offs."""
    strikes, lifts = (
        score(outcomes, kind, tolerance_s).summary() for kind in ("heel_strike", "toe_off")
    )
    return {
        "strikes": strikes["labelled"],
        "F1": strikes["f1"],
        "error ms": strikes["error_ms"],
        "bias ms": strikes["bias_ms"],
        "delay ms": strikes["delay_median_ms"],
        "toe off F1": lifts["f1"] or None,
        "toe off error ms": lifts["error_ms"],
    }


def contacts(
    side: Side, strikes_s: Iterable[float], toe_offs_s: Iterable[float] = ()
) -> list[Event]:
    """The events of an offline method, which has no delay to speak of."""
    return [
        kind("", side, time_s, np.nan, 1.0)
        for kind, times_s in ((HeelStrike, strikes_s), (ToeOff, toe_offs_s))
        for time_s in times_s
    ]


def times_of(events: Iterable[Event], side: Side, kind: str = "heel_strike") -> Floats:
    return np.array([event.time_s for event in events if event.type == kind and event.side == side])


def best_s(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, after one to warm up."""
    durations_s = []
    for _ in range(repeats + 1):
        start_s = time.perf_counter()
        work()
        durations_s.append(time.perf_counter() - start_s)
    return min(durations_s[1:])


def ask_peer(python: str, script: str, signals: Mapping[str, Floats]) -> Any:
    """Run a script of benchmarks/peers in the peer's own environment, and return its answer."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "signals.npz"), allow_pickle=False, **signals)
        command: list[str | Path] = [
            python,
            Path(__file__).parent / "peers" / script,
            Path(folder, "signals.npz"),
        ]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
