"""A pipeline as `run` and `demo` run it: with signals, views, metrics and a last word."""

import argparse
import asyncio
import gc
import logging
import multiprocessing
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from streamgait._util.concurrency import run_loop
from streamgait.analysis.baseline import Baseline
from streamgait.analysis.settings import Scorer
from streamgait.cli import options
from streamgait.errors import LossError, UsageError
from streamgait.live.metrics import Counters
from streamgait.live.pipeline import Pipeline
from streamgait.views.state import Board

log = logging.getLogger(__name__)

_LOSSES = {
    "damaged_bytes": "some samples arrived damaged or incomplete, and were left out (bytes: %d)",
    "lost_frames": "the device's frame counter shows that some frames never arrived (frames: %d)",
    "late_samples": "some samples came twice or out of order, and were left out (samples: %d)",
    "dropped_bytes": "some input came faster than it could be served, and was lost (bytes: %d)",
    "dropped_events": "an output had no room for some events (dropped events: %d)",
    "dropped_cues": "some cues were too late, or their receiver did not take them (cues: %d)",
    "unmet_forecasts": "some strikes were forecast and did not come (forecasts: %d)",
    "dropped_blocks": "some samples could not be written to the recording (blocks: %d)",
    "refused": "some input was over a limit or had no usable channel, and was refused (times: %d)",
}


def run_session(arguments: argparse.Namespace) -> int:
    analysis, targets = options.analysis_from(arguments), list(dict.fromkeys(arguments.to or ["-"]))
    for target in targets:
        if target != "-" and "://" not in target:
            options.refuse_to_overwrite(Path(target), *arguments.sources)
    if arguments.save_baseline:
        options.refuse_to_overwrite(arguments.save_baseline, *arguments.sources, kind="baseline")
    with ExitStack() as stack:
        if analysis.kpca:
            analysis = replace(analysis, kpca=stack.enter_context(_scorer_in_a_process()))
        watched = "-" in targets and sys.stdout.isatty() and not arguments.only
        pipeline = Pipeline(
            *arguments.sources,
            model=arguments.model,
            hints=options.hints_from(arguments),
            analysis=analysis,
            wire=arguments.wire,
            baud=arguments.baud,
            speed=arguments.speed,
            record=arguments.record,
            reconnect=not arguments.no_reconnect,
            max_devices=arguments.max_devices,
            dtr=arguments.dtr,
            rts=arguments.rts,
            to=[target for target in targets if not (watched and target == "-")],
            only=arguments.only,
            clock=arguments.clock,
            cue_lead_ms=arguments.cue_lead,
            node=arguments.node,
        )
        counters = pipeline.router.counters
        baselines: dict[str, Baseline] = {}
        if arguments.save_baseline:
            pipeline.router.on_leave.append(
                lambda device: baselines.update({device.name: device.engine.baseline()})
            )
        pipeline.load_common()
        stack.enter_context(_messages_off_the_loop())
        failure = ""
        try:
            run_loop(_serve(pipeline, arguments, watched))
        except BrokenPipeError:  # The reader has had enough.
            pipeline.stop()
        except LossError as error:  # What was not lost, such as the baseline, is still kept.
            failure = str(error)
    _sum_up(counters)
    if not (failure or counters.samples or pipeline.stopped):
        failure = "the input ended without a usable sample"
    if failure:
        log.error("%s", failure)
    if arguments.save_baseline:
        if len(baselines) != 1:
            raise UsageError(f"--save-baseline takes one walker, and there were {len(baselines)}")
        baselines.popitem()[1].save(arguments.save_baseline)
    return 1 if failure else 0


def _sum_up(counters: Counters) -> None:
    """Say what was lost, and why. A run without any sample has been explained already."""
    for name, sentence in _LOSSES.items():
        if counters.samples and (count := getattr(counters, name)):
            log.info(sentence, count)


async def _serve(pipeline: Pipeline, arguments: argparse.Namespace, watched: bool) -> None:
    loop, router = asyncio.get_running_loop(), pipeline.router
    async with AsyncExitStack() as stack:
        if arguments.metrics:
            from streamgait.views.prometheus import serve_metrics

            port = stack.enter_context(
                serve_metrics(router.counters, lambda: len(router.devices), *arguments.metrics)
            )
            log.info("metrics at http://%s:%d/metrics", arguments.metrics[0], port)
        board = Board(router) if watched or arguments.web else None
        if board and arguments.web:
            from streamgait.views.dashboard import DashboardFeed, serve_dashboard

            log.info(
                "dashboard at %s",
                await stack.enter_async_context(
                    serve_dashboard(DashboardFeed(router, board), *arguments.web)
                ),
            )
        if board and watched:
            from streamgait.views.terminal import live_view

            stack.enter_context(live_view(board))
        stack.enter_context(_stopped_by_signals(loop, pipeline.stop))
        if arguments.seconds:
            loop.call_later(arguments.seconds, pipeline.stop)
        # A full collection over numba's objects would stall every device for a tenth of a second.
        gc.freeze()
        sys.setswitchinterval(0.001)
        await pipeline.run()


@contextmanager
def _stopped_by_signals(
    loop: asyncio.AbstractEventLoop, stop: Callable[[], None]
) -> Iterator[None]:
    """The first signal stops in good order. A second one is not caught."""

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop)

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _scorer_in_a_process() -> Iterator[Scorer]:
    """scikit-learn would hold the interpreter's lock, so it fits in another process."""
    from streamgait.training.symmetry import score_stances

    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    pool.submit(int)  # Start the worker before any sample could wait for that.
    try:
        yield lambda left, right: pool.submit(score_stances, left, right)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _messages_off_the_loop() -> Iterator[None]:
    """Pass messages through a thread and a short queue: standard error can stall too."""
    root = logging.getLogger("streamgait")
    handlers, waiting, ready = (
        root.handlers[:],
        deque[logging.LogRecord | None](maxlen=200),
        threading.Semaphore(0),
    )

    class Deferred(logging.Handler):
        def emit(self, record: logging.LogRecord | None) -> None:
            waiting.append(record)
            ready.release()

    def write() -> None:
        while ready.acquire():
            if waiting:
                if (record := waiting.popleft()) is None:
                    return
                for handler in handlers:
                    handler.emit(record)

    writer, deferred = threading.Thread(target=write, daemon=True), Deferred()
    root.handlers[:] = [deferred]
    writer.start()
    try:
        yield
    finally:
        deferred.emit(None)
        writer.join(1)
        root.handlers[:] = handlers
