"""Serves a pipeline's counters as Prometheus metrics."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from streamgait.errors import StreamgaitError
from streamgait.live.metrics import LATENCY_BOUNDS_S, Counters

_HELP = {
    "messages": "Messages and reads received",
    "samples": "Samples that reached an engine",
    "events": "Events found",
    "skipped_bytes": "Bytes that decoders could not use",
    "lost_frames": "Frames missing by their counter",
    "late_samples": "Duplicates and samples that came too late",
    "dropped_bytes": "Bytes dropped under overload",
    "skips": "Times that a device skipped ahead for --max-lag",
    "dropped_events": "Events that a sink had no room for",
    "dropped_cues": "Cues that were too late, or that their receiver did not take",
    "unmet_forecasts": "Strike forecasts whose strike never came",
    "dropped_blocks": "Blocks that could not be recorded",
    "refused": "Messages and packets refused for a limit or their channels",
    "reconnects": "Times that a port or a broker was lost",
}
_HISTOGRAM_HELP = {
    "latency": "From the arrival of the deciding sample until its events are with the sinks",
    "lateness": "An event's latency, plus the backlog of its device",
}


class _Collector(Collector):
    """Presents a pipeline's counters to the Prometheus client, each time that it is scraped."""

    def __init__(self, counters: Counters, count_devices: Callable[[], int]) -> None:
        self._counters, self._count_devices = counters, count_devices

    def collect(self) -> Iterator[Metric]:
        for name, meaning in _HELP.items():
            yield CounterMetricFamily(f"streamgait_{name}", meaning, getattr(self._counters, name))
        yield GaugeMetricFamily("streamgait_devices", "Devices present", self._count_devices())
        counters, bounds = self._counters, [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        yield GaugeMetricFamily(
            "streamgait_behind_seconds", "The largest backlog of any device", counters.behind_s
        )
        for name, histogram in (("latency", counters.latency), ("lateness", counters.lateness)):
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            meaning = _HISTOGRAM_HELP[name]
            yield HistogramMetricFamily(
                f"streamgait_{name}_seconds", meaning, buckets, histogram.sum_s
            )
            yield GaugeMetricFamily(
                f"streamgait_max_{name}_seconds", f"{meaning}, at the most", histogram.max_s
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
