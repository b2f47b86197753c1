"""Sinks, which are where events go. Each has its own bounded queue, so none can hold up another.

`base` defines a sink, and `delivery` hands events to all of a pipeline's sinks. `files` writes to
files and standard output. `cues` sends time-critical events over UDP and OSC, and `serial` sends
them to a serial port. The sinks for MQTT, AMQP and LSL are with their sources, in
`streamgait.live`.
"""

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
