"""Blocking work that may never return, such as a write to a pipe that nobody reads."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future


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
