"""The outputs of `detect`. A file appears either whole or not at all."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from streamgait._util.atomic_write import atomic_file
from streamgait.cli.options import OTHER_FILE, refuse_to_overwrite
from streamgait.errors import UsageError
from streamgait.events import Event
from streamgait.live.broker import SCHEMES, Broker
from streamgait.live.schemes import SINKS, scheme_of
from streamgait.output.lines import file_format, holds_other_than_events, json_lines, readable_lines
from streamgait.output.parquet import SUFFIX, parquet_file
from streamgait.recordings import Source

Write = Callable[[Sequence[Event]], None]


@contextmanager
def open_outputs(
    targets: Sequence[str], sources: Sequence[Source], more_to_do: bool = False
) -> Iterator[Write]:
    """Open all the targets, and yield one function that writes events to them.

    If the program that reads standard output quits, as `head` does, that ends the work only if
    there is no other target and no `more_to_do`.
    """
    only_printing = set(targets) == {"-"} and not more_to_do
    with ExitStack() as stack:
        outputs: list[Write] = []
        for target in dict.fromkeys(targets):
            if target == "-":
                outputs.append(_print if only_printing else _print_while_read)
            elif target.startswith(SCHEMES):
                outputs.append(_publisher(target))
            elif "://" in target:
                form = scheme_of(target, SINKS).form
                raise UsageError(f"{form} takes events as they happen; play the file with `run`")
            else:
                refuse_to_overwrite(Path(target), *sources)
                outputs.append(stack.enter_context(_open(target, sources)))

        def write(events: Sequence[Event]) -> None:
            for output in outputs:
                output(events)

        yield write


def _open(target: str, sources: Sequence[Source]) -> AbstractContextManager[Write]:
    if target.lower().endswith(".c3d"):
        return _c3d_copy(target, sources)
    return parquet_file(Path(target)) if target.lower().endswith(SUFFIX) else _file(target)


def _print(events: Sequence[Event]) -> None:
    if sys.stdout.isatty():
        print(readable_lines(events).decode(), end="", flush=True)
    else:
        sys.stdout.buffer.write(json_lines(events))
        sys.stdout.buffer.flush()


def _print_while_read(events: Sequence[Event]) -> None:
    """Print events, and carry on if the program that reads them has quit."""
    with suppress(BrokenPipeError):
        _print(events)


@contextmanager
def _file(target: str) -> Iterator[Write]:
    header, form = file_format(target)
    if holds_other_than_events(Path(target)):
        raise UsageError(f"{target} holds something other than detected events; {OTHER_FILE}")
    with atomic_file(target) as append:
        append(header)
        yield lambda events: append(form(events))


@contextmanager
def _c3d_copy(target: str, sources: Sequence[Source]) -> Iterator[Write]:
    """Collect events, and at the end write a copy of the C3D trial that holds them."""
    from streamgait.output.c3d import holds_other_than_a_copy, write_c3d_events

    if sources[1:] or not isinstance(sources[0], str) or not sources[0].lower().endswith(".c3d"):
        raise UsageError(f"--to {target} copies one C3D trial, so it takes just one .c3d file")
    if holds_other_than_a_copy(Path(target), Path(sources[0])):
        raise UsageError(f"{target} is not a copy that streamgait wrote; {OTHER_FILE}")
    events: list[Event] = []
    yield events.extend
    write_c3d_events(Path(sources[0]), events, Path(target))


def _publisher(url: str) -> Write:
    """A function that publishes events to an MQTT broker, and waits until they are delivered."""
    from streamgait._util.concurrency import run_loop
    from streamgait.live.mqtt.sink import MqttSink

    broker = Broker.parse(url)

    def publish(events: Sequence[Event]) -> None:
        sink = MqttSink(broker, "streamgait-detect", retry=False, limit=max(len(events), 1))
        sink.put(events)
        sink.close()
        run_loop(sink.run())

    return publish
