"""Where events go. Each sink has a bounded queue of its own, so none can hold up another."""

from streamgait.live.schemes import SINKS, scheme_of
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.sinks.files import FileSink, ParquetSink
from streamgait.output.parquet import SUFFIX

__all__ = ["Sink", "SinkSettings", "parse_sink"]


def parse_sink(text: str, settings: SinkSettings) -> Sink:
    """The sink that `-`, a file's name or a URL stands for."""
    if "://" in text:
        sink: Sink = scheme_of(text, SINKS).load()(text, settings)
        return sink
    return ParquetSink(text) if text.lower().endswith(SUFFIX) else FileSink(text)
