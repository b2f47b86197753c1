"""Where events go. Each sink has a bounded queue of its own, so none can hold up another."""

from streamgait.live.metrics import Counters
from streamgait.live.schemes import SINKS, scheme_of
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.sinks.files import FileSink, ParquetSink
from streamgait.output.parquet import SUFFIX

__all__ = ["Sink", "parse_sink"]


def parse_sink(
    text: str,
    node: str,
    counters: Counters | None = None,
    *,
    lead_ms: float | None = None,
    baud: int = 115_200,
) -> Sink:
    """`-`, a file, or a URL. `node` names this process in its status topic."""
    if "://" in text:
        settings = SinkSettings(node, counters or Counters(), lead_ms, baud)
        sink: Sink = scheme_of(text, SINKS).load()(text, settings)
        return sink
    return ParquetSink(text) if text.lower().endswith(SUFFIX) else FileSink(text)
