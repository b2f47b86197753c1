"""The event loop that the commands run on.

Blocking work that may never return, such as a write to a pipe that nobody reads.

How many processes can work at once.
"""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


async def in_daemon_thread(work: Callable[[], None]) -> None:
    """Like `asyncio.to_thread`, but the process can exit while the work is stuck."""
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


T = TypeVar("T")


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    """Run on the selector loop, which is the tested one, also where it is not the default."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)
