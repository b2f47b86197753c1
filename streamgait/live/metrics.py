"""Counts kept on the sample path as plain integers, and served to Prometheus from there."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from streamgait.errors import StreamgaitError

LATENCY_BOUNDS_S = (1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.5, 2.5)
_HELP = {
    "messages": "Messages and reads received",
    "samples": "Samples that reached an engine",
    "events": "Events found",
    "skipped_bytes": "Bytes that decoders could not use",
    "lost_frames": "Frames missing by their counter",
    "late_samples": "Duplicates and samples that came too late",
    "dropped_bytes": "Bytes dropped under overload",
    "dropped_events": "Events that a sink had no room for",
    "dropped_cues": "Cues that were too late, or that their receiver did not take",
    "unmet_forecasts": "Strike forecasts whose strike never came",
    "dropped_blocks": "Blocks that could not be recorded",
    "refused": "Messages and packets refused for a limit or their channels",
    "reconnects": "Times that a port or a broker was lost",
}


@dataclass
class Counters:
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

    def count_events(self, count: int, latency_s: float) -> None:
        self.events += count
        self.latency_sum_s += count * latency_s
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency_s)] += count


class _Collector(Collector):
    def __init__(self, counters: Counters, count_devices: Callable[[], int]) -> None:
        self._counters, self._count_devices = counters, count_devices

    def collect(self) -> Iterator[Metric]:
        for name, meaning in _HELP.items():
            yield CounterMetricFamily(f"streamgait_{name}", meaning, getattr(self._counters, name))
        yield GaugeMetricFamily("streamgait_devices", "Devices present", self._count_devices())
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        yield HistogramMetricFamily(
            "streamgait_latency_seconds",
            "From the arrival of the deciding sample until its events are with the sinks",
            list(zip(bounds, accumulate(self._counters.latency_counts), strict=True)),
            self._counters.latency_sum_s,
        )


@contextmanager
def serve_metrics(
    counters: Counters, count_devices: Callable[[], int], host: str, port: int
) -> Iterator[int]:
    """Serve /metrics from a thread, and yield the port."""
    registry = CollectorRegistry()
    registry.register(_Collector(counters, count_devices))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise StreamgaitError(f"cannot serve metrics on {host}:{port}: {error}") from error
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
