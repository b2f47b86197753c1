"""Sources, one engine a device, and sinks, running together."""

import asyncio
import contextlib
import logging
import os
import socket
import zlib
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from time import monotonic

from streamgait.analysis.settings import Analysis
from streamgait.engine import Engine
from streamgait.engine.driver import check_clock
from streamgait.errors import LossError, StreamgaitError, UsageError
from streamgait.events import Event, event_types
from streamgait.live.kernel_loader import Gate, KernelLoader
from streamgait.live.recorder import Recorder
from streamgait.live.router import IDLE_S, MAX_DEVICES, Router
from streamgait.live.schemes import AMQP
from streamgait.live.sinks import Sink, SinkSettings, parse_sink
from streamgait.live.sinks.cues import check_lead
from streamgait.live.sinks.delivery import Delivery, Outlet
from streamgait.live.sources import SourceSettings, parse_sources
from streamgait.live.sources.replay import ReplaySource
from streamgait.live.sources.streams import SerialSource, StandardInput
from streamgait.models import Model, load_model
from streamgait.naming import Hints
from streamgait.remarks import Remark
from streamgait.wire import make_decoder

log = logging.getLogger(__name__)

REVIEW_S = 0.5
FLUSH_S = 5.0
"""How long a sink may make no progress after a stop, or at the end of a live source."""
_SPENT = "this Pipeline is running or has run; make a new one, or keep its events in a list"


class Pipeline:
    """Live detection: `async for event in pipeline`, or add sinks and `await pipeline.run()`.

    Sources are written as on the command line. `speed` paces recordings, with 0 for full speed.
    Without `reconnect`, a port or broker that is lost ends its source. `on_remark` gets each
    device's name with each remark on it, which is also logged. `dtr` and `rts` are the states of a
    serial port's control lines. `to` names sinks, and `only` the types of event that sinks and the
    loop get. With `cue_lead_ms`, cue sinks send a strike forecast so long before its instant.
    `clock` is "device" or "utc", and adds `clock_s`.

    Recordings and standard input wait for a slow sink or loop. Ports and brokers never do. If any
    event was not delivered or any sample not recorded, the end raises a `StreamgaitError`. A
    pipeline is iterated once.
    """

    def __init__(
        self,
        *sources: str | os.PathLike[str],
        model: str | os.PathLike[str] | Model | None = None,
        hints: Hints | None = None,
        analysis: Analysis | None = None,
        wire: str = "auto",
        baud: int = 115_200,
        speed: float = 1.0,
        record: str | os.PathLike[str] | None = None,
        reconnect: bool = True,
        max_devices: int = MAX_DEVICES,
        idle_s: float = IDLE_S,
        on_remark: Callable[[str, Remark], None] | None = None,
        dtr: bool = True,
        rts: bool = True,
        to: Sequence[str] = (),
        only: Iterable[str] | None = None,
        cue_lead_ms: float | None = None,
        node: str | None = None,
        clock: str | None = None,
    ) -> None:
        if not sources:
            raise UsageError("name at least one source")
        hints, analysis = hints or Hints(), (analysis or Analysis()).loaded()
        self._new_engine = partial(
            Engine, model=load_model(model) if model else None, analysis=analysis
        )
        self._loader = KernelLoader(
            self._new_engine,
            is_idle=lambda: not self.router.counters.samples,
            is_congested=self._is_congested,
            fail=lambda error: self.router.fail(error),
        )
        self._new_engine("")  # This refuses a bad model now, and the next line a bad format.
        make_decoder(wire)
        new_gate = partial(Gate, self._loader)
        self.router: Router = Router(self._new_engine, hints, wire, max_devices, idle_s, new_gate)
        check_clock(clock)
        texts = [os.fspath(source) for source in sources]
        if groups := list(filter(_is_amqp, texts)):  # A node's events go back to its broker.
            to, clock = to if any(map(_is_amqp, to)) else [*to, *groups], clock or "any"
        self.router.clock, self.router.needs_host_time = clock, clock in ("utc", "any")
        self._analysis, self._only = analysis, None if only is None else event_types(only)
        analysis.check_gives(self._only or ())
        settings = SourceSettings(baud, reconnect, dtr, rts, node, self._loader.load_all)
        on_channels = self._loader.start_compiling if self._loader.is_first_start else None
        self._sources = parse_sources(texts, hints, speed, settings, on_channels)
        ports = [source.port for source in self._sources if isinstance(source, SerialSource)]
        sink_settings = SinkSettings(
            node or _usual_node(texts), self.router.counters, cue_lead_ms, baud, ports
        )
        self.sinks: list[Sink] = [parse_sink(text, sink_settings) for text in to]
        if cue_lead_ms is not None:
            check_lead(cue_lead_ms, analysis.ahead_ms, self.sinks)
        self._recorder = Recorder(Path(record), self.router.counters) if record else None
        self._stopping = asyncio.Event()
        self._delivery = Delivery()
        self._running = self._has_run = False
        self.router.listeners.append(self._dispatch)
        self.router.is_congested = self._is_congested
        self.router.on_remark += filter(None, [on_remark])
        if self._recorder:
            self.router.on_block.append(self._recorder.put)
            self.router.on_leave.append(self._recorder.put)

    @property
    def hub(self) -> Router:
        """The `router`, by its earlier name."""
        return self.router

    @property
    def stopped(self) -> bool:
        return self._stopping.is_set()

    def warm_up(self) -> None:
        """Load the kernels for every kind of sensor now, so that no kind's first device waits."""
        self._loader.load_now()

    def load_common(self) -> None:
        """Load what every sensor needs, if it is compiled already. `run` does so too."""
        self._loader.load_common()

    def stop(self) -> None:
        """Make `run` close the sources, flush what it holds, and return."""
        self._stopping.set()

    async def run(self) -> None:
        """Run until every source has ended, `stop` is called, or a source or sink fails."""
        self._refuse_if_spent()
        self._running = True
        try:
            await self._run()
        finally:
            self._running, self._has_run = False, True

    def _refuse_if_spent(self) -> None:
        """A stop is final, and so is the closing of an output."""
        closed = self.stopped or self._recorder or any(s.closed.is_set() for s in self.sinks)
        if self._running or (self._has_run and closed):
            raise UsageError(_SPENT)

    async def _run(self) -> None:
        for sink in self.sinks:
            self._prepare(sink)
        await asyncio.to_thread(self.load_common)
        outlets: list[Outlet] = [*self.sinks, *filter(None, [self._recorder])]
        outputs = {asyncio.create_task(outlet.run()): outlet for outlet in outlets}
        inputs = [asyncio.create_task(source.run(self.router)) for source in self._sources]
        chores = [asyncio.create_task(self._review()), asyncio.create_task(self._stopping.wait())]
        chores.append(asyncio.create_task(self._fail_with_the_router()))
        patient, reader_left = False, None
        try:
            while not self._stopping.is_set() and not all(task.done() for task in inputs):
                running = [*(task for task in inputs if not task.done()), *outputs, *chores]
                for task in (await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
                    if task in outputs:
                        self.stop()
            patient = all(isinstance(s, ReplaySource | StandardInput) for s in self._sources)
        except BrokenPipeError as error:
            reader_left = error
        finally:
            for task in (*inputs, *chores):
                task.cancel()
            await asyncio.wait(inputs, timeout=2)
            await self._finish_router()
            unsent = await self._delivery.finish(
                outputs, FLUSH_S, lambda: self.stopped or not patient
            )
        if unsent:
            raise LossError(unsent)
        if reader_left:
            raise reader_left

    async def __aiter__(self) -> AsyncGenerator[Event, None]:
        self._refuse_if_spent()
        if any(isinstance(sink, _Consumer) for sink in self.sinks):
            raise UsageError(_SPENT)
        self.sinks.append(consumer := _Consumer("the async for loop"))
        task = asyncio.create_task(self.run())
        task.add_done_callback(lambda _: consumer.close())
        try:
            while await consumer.has_more():
                yield consumer.queue.popleft()
            await task
        finally:
            self.stop()
            with contextlib.suppress(StreamgaitError):
                await task

    async def _finish_router(self) -> None:
        try:
            self.router.finish()
            if self.router.devices:
                await self._loader.gates_opened()
                self.router.finish()
        finally:
            self._loader.close()

    def _prepare(self, sink: Sink) -> None:
        chosen = self._only if sink.only is None else sink.only
        self._analysis.check_gives(chosen or ())
        sink.only = chosen
        if sink.takes:
            sink.only = sink.takes if chosen is None else chosen & sink.takes
            if not sink.only:
                raise UsageError(f"{sink.name} takes only {', '.join(sorted(sink.takes))}")
        self.router.needs_host_time |= sink.needs_host_time
        sink.attach(self.router.devices)

    def _is_congested(self) -> bool:
        return any(map(self._delivery.is_behind, self.sinks))

    def _dispatch(self, events: Sequence[Event]) -> None:
        self.router.counters.dropped_events += self._delivery.put(self.sinks, events)

    async def _fail_with_the_router(self) -> None:
        failed, before = asyncio.get_running_loop().create_future(), self.router.fail
        self.router.fail = lambda error: None if failed.done() else failed.set_exception(error)
        try:
            await failed
        finally:
            self.router.fail = before

    async def _review(self) -> None:
        while True:
            await asyncio.sleep(REVIEW_S)
            self.router.review(monotonic())


def _is_amqp(url: str) -> bool:
    return url.lower().startswith(tuple(f"{name}://" for name in AMQP))


def _usual_node(sources: Sequence[str]) -> str:
    """It is the same at each start, so that no stale status is left retained."""
    return f"{socket.gethostname()}-{zlib.crc32(ascii(sources).encode()):08x}"


class _Consumer(Sink):
    """Its queue is emptied by whoever iterates over the pipeline."""

    may_stall = False  # Leaving the loop stops the pipeline.

    async def run(self) -> None:
        await self.closed.wait()
