"""A whole walk in numbers: cadence, the phases' means and variability, and the DFA exponent."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamgait.channels import SIDES, Side
from streamgait.events import Event, Stride
from streamgait.samples import Floats

PHASES = ("stride_s", "stance_s", "swing_s", "double_support_s")
OUTLIER_RULE = (
    "A stride counts as a pause or a turn, and is left out, if its time differs from that foot's "
    "median by more than 10% and by more than three robust standard deviations."
)
DFA_FEWEST = 64


@dataclass(frozen=True)
class Spread:
    mean_s: float
    sd_s: float
    cv_percent: float


@dataclass(frozen=True)
class Summary:
    """One foot's steady walking. A phase is None if the model does not give it."""

    side: Side
    strides: int
    left_out: int
    cadence_steps_per_min: float
    stride: Spread | None
    stance: Spread | None
    swing: Spread | None
    double_support: Spread | None
    dfa_exponent: float | None
    length_m: float | None = None
    speed_m_s: float | None = None
    distance_m: float | None = None
    """Of all its strides, steady or not. One without a length counts as the median."""


def summarise(events: Iterable[Event]) -> list[Summary]:
    """A summary for each foot that took a stride, from the events of one walk."""
    strides = [event for event in events if isinstance(event, Stride)]
    summaries = []
    for side in SIDES:
        if own := [stride for stride in strides if stride.side == side]:
            kept = [
                stride
                for stride, ok in zip(own, steady([s.stride_s for s in own]), strict=True)
                if ok
            ]
            times_s = np.array([stride.stride_s for stride in kept])
            stride, stance, swing, double = (_spread(kept, phase) for phase in PHASES)
            cadence = round(120 / float(times_s.mean()), 2)
            summaries.append(
                Summary(
                    side,
                    len(kept),
                    len(own) - len(kept),
                    cadence,
                    stride,
                    stance,
                    swing,
                    double,
                    dfa(times_s),
                    _mean(kept, "length_m"),
                    _mean(kept, "speed_m_s"),
                    distance_m(own),
                )
            )
    return summaries


def steady(strides_s: Sequence[float] | Floats) -> np.typing.NDArray[np.bool_]:
    """Which strides OUTLIER_RULE keeps."""
    distances_s = np.abs(np.asarray(strides_s) - np.median(strides_s))
    limit_s = max(0.1 * np.median(strides_s), 3 * 1.4826 * np.median(distances_s))
    kept: np.typing.NDArray[np.bool_] = distances_s <= limit_s
    return kept


def distance_m(strides: Sequence[Stride]) -> float | None:
    if not (lengths_m := [stride.length_m for stride in strides if stride.length_m is not None]):
        return None
    return round(sum(lengths_m) + (len(strides) - len(lengths_m)) * float(np.median(lengths_m)), 2)


def _mean(strides: Sequence[Stride], name: str) -> float | None:
    values = [value for stride in strides if (value := getattr(stride, name)) is not None]
    return round(float(np.mean(values)), 3) if values else None


def _spread(strides: Sequence[Stride], phase: str) -> Spread | None:
    values = np.array(
        [value for stride in strides if (value := getattr(stride, phase)) is not None]
    )
    if len(values) < 2:
        return None
    mean, sd = float(values.mean()), float(values.std(ddof=1))
    return Spread(round(mean, 5), round(sd, 5), round(100 * sd / mean, 3) if mean else 0.0)


def dfa(series: Floats) -> float | None:
    """Detrended fluctuation analysis (Peng et al.), over boxes of 8 values to a quarter of all.

    0.5 means no memory, and 1 that slow trends weigh as much as fast ones.
    """
    if len(series) < DFA_FEWEST or np.ptp(series) == 0:
        return None
    profile = np.cumsum(series - series.mean())
    sizes = np.unique(np.geomspace(8, len(series) // 4, 16).round().astype(int))
    fluctuations = []
    for size in sizes:
        whole = len(profile) // size * size
        boxes = np.concatenate([profile[:whole], profile[-whole:]]).reshape(-1, size)
        residuals = np.polyfit(np.arange(size), boxes.T, 1, full=True)[1]
        fluctuations.append(np.sqrt(residuals.mean() / size))
    return round(float(np.polyfit(np.log(sizes), np.log(fluctuations), 1)[0]), 3)


def stride_series(events: Iterable[Event]) -> Iterator[str]:
    """Lines in PhysioNet's 13-column .ts layout: each left stride with the right one before it."""
    right = None
    for event in events:
        if isinstance(event, Stride) and event.side == "right":
            right = event
        elif isinstance(event, Stride):
            if right and right.time_s < event.time_s - event.stride_s:
                right = None
            both = [
                np.array([getattr(stride, phase, None) for stride in (event, right)], float)
                for phase in PHASES
            ]
            stride_s, stance_s, swing_s, double_s = both
            columns = [(np.array([event.time_s]), 4), (stride_s, 4)]
            for phase_s in (swing_s, stance_s, double_s[:1]):
                columns += [(phase_s, 4), (100 * phase_s / stride_s[: len(phase_s)], 2)]
            yield "\t".join(f"{value:.{digits}f}" for values, digits in columns for value in values)
