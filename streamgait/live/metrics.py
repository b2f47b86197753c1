"""A pipeline's counters. They are plain numbers, because they are updated on the sample path."""

from bisect import bisect_left
from dataclasses import dataclass, field

LATENCY_BOUNDS_S = (1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.5, 2.5)
"""The upper bounds of the buckets of the latency histogram. One more bucket holds the rest."""


@dataclass
class Counters:
    """Running totals of what a pipeline has received, produced and lost.

    `views.prometheus` serves them, and says what each means. `damaged_bytes` is not served: it
    counts the skipped bytes that belonged to damaged or incomplete samples.
    """

    messages: int = 0
    samples: int = 0
    events: int = 0
    skipped_bytes: int = 0
    lost_frames: int = 0
    late_samples: int = 0
    dropped_bytes: int = 0
    dropped_events: int = 0
    dropped_blocks: int = 0
    refused: int = 0
    reconnects: int = 0
    dropped_cues: int = 0
    unmet_forecasts: int = 0
    latency_sum_s: float = 0.0
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    damaged_bytes: int = 0

    def count_events(self, count: int, latency_s: float) -> None:
        self.events += count
        self.latency_sum_s += count * latency_s
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency_s)] += count
