"""Where `detect` writes. A file appears whole or not at all."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from streamgait.cli.options import refuse_to_overwrite
from streamgait.errors import UsageError
from streamgait.events import Event
from streamgait.recordings import naming_file
from streamgait.writers import file_format, json_lines, readable_lines

Write = Callable[[Sequence[Event]], None]


@contextmanager
def open_outputs(targets: Sequence[str], sources: Sequence[str]) -> Iterator[Write]:
    with ExitStack() as stack:
        outputs: list[Write] = []
        for target in dict.fromkeys(targets):
            if target == "-":
                outputs.append(_print)
            elif target.startswith(("mqtt://", "mqtts://")):
                outputs.append(_publisher(target))
            else:
                refuse_to_overwrite(Path(target), *sources)
                copy = target.lower().endswith(".c3d")
                outputs.append(
                    stack.enter_context(_trial(target, sources) if copy else _file(target))
                )

        def write(events: Sequence[Event]) -> None:
            for output in outputs:
                output(events)

        yield write


def _print(events: Sequence[Event]) -> None:
    if sys.stdout.isatty():
        print(readable_lines(events).decode(), end="", flush=True)
    else:
        sys.stdout.buffer.write(json_lines(events))
        sys.stdout.buffer.flush()


@contextmanager
def _file(target: str) -> Iterator[Write]:
    header, form = file_format(target)
    partial = Path(f"{target}.partial")
    try:
        with partial.open("wb") as file:
            file.write(header)
            yield lambda events: file.writelines([form(events)])
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _trial(target: str, sources: Sequence[str]) -> Iterator[Write]:
    from streamgait.recordings.c3d_events import write_c3d_events

    if sources[1:] or not sources[0].lower().endswith(".c3d"):
        raise UsageError(f"--to {target} copies one C3D trial, so it takes just one .c3d file")
    events: list[Event] = []
    yield events.extend
    with naming_file(sources[0]):
        write_c3d_events(Path(sources[0]), events, Path(target))


def _publisher(url: str) -> Write:
    from streamgait.live.broker import Broker
    from streamgait.live.loop import run_loop
    from streamgait.live.sinks.mqtt import MqttSink

    broker = Broker.parse(url)

    def publish(events: Sequence[Event]) -> None:
        sink = MqttSink(broker, "streamgait-detect", retry=False, limit=max(len(events), 1))
        sink.put(events)
        sink.close()
        run_loop(sink.run())

    return publish
