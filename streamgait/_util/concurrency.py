"""Helpers for running work: the commands' event loop, daemon threads, and the number of cores."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, but always on the selector event loop, which is the tested one."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


async def in_daemon_thread(work: Callable[[], None]) -> None:
    """Like `asyncio.to_thread`, but the process can exit while the work is stuck.

    Use it for work that may never return, such as a write to a pipe that nobody reads.
    """
    outcome: Future[None] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    await asyncio.wrap_future(outcome)
