"""Where events go. Each sink has a bounded queue of its own, so none can hold up another."""

from streamgait.live.broker import SCHEMES, Broker
from streamgait.live.metrics import Counters
from streamgait.live.sinks.base import Sink
from streamgait.live.sinks.files import FileSink
from streamgait.live.sinks.mqtt import MqttSink
from streamgait.live.sinks.parquet import ParquetSink
from streamgait.parquet_events import SUFFIX

__all__ = ["Sink", "parse_sink"]


def parse_sink(text: str, node: str, counters: Counters | None = None) -> Sink:
    """`-`, a file, or a broker. `node` names this process in its status topic."""
    if text.startswith(SCHEMES):
        return MqttSink(Broker.parse(text), node, counters=counters)
    return ParquetSink(text) if text.lower().endswith(SUFFIX) else FileSink(text)
