"""Hands events to the sinks, and keeps account of which sink lags, stalls or loses any."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from time import monotonic

from streamgait.events import Event
from streamgait.live.recorder import Recorder
from streamgait.live.sinks import Sink

log = logging.getLogger(__name__)

STALL_S = 30.0
"""How long files and standard input wait for a sink that takes nothing. It outlasts a broker's
restart, and the pauses of a reader that empties its pipe in gulps."""
FULL_SHARE = 0.5
"""Of a sink's queue. The rest is room for the block under way, and for sources that cannot wait."""
CHECK_S = 0.05
"""Between two looks at the sinks at the end: no delay that anyone notices."""

Outlet = Sink | Recorder


class Delivery:
    def __init__(self) -> None:
        self._offered = Counter[Sink]()
        self._dropped = Counter[Sink]()
        self._progress: dict[Sink, tuple[int, float]] = {}  # events taken, and since when
        self._told: set[Sink] = set()

    def put(self, sinks: Sequence[Sink], events: Sequence[Event]) -> int:
        """Never waits. Returns how many older events had to go."""
        total = 0
        for sink in sinks:
            own = events if sink.only is None else [e for e in events if e.type in sink.only]
            self._offered[sink] += len(own)
            if own and (dropped := sink.put(own)):
                self._dropped[sink] += dropped
                total += dropped
        return total

    def is_behind(self, sink: Sink) -> bool:
        """Whether a source that can wait should do so for this sink."""
        if len(sink.queue) <= FULL_SHARE * sink.limit:
            return False
        if not sink.may_stall or self._idle_s(sink) < STALL_S:
            return True
        if sink not in self._told:
            self._told.add(sink)
            log.warning("%s has taken nothing for %g s, and is not waited for", sink.name, STALL_S)
        return False

    async def finish(
        self,
        outputs: Mapping[asyncio.Task[None], Outlet],
        least_s: float,
        in_a_hurry: Callable[[], bool],
    ) -> str:
        """Close the outputs and wait while they make progress. Says what was not delivered.

        Each may be idle for `least_s`, and unless `in_a_hurry` for as long as a file would wait.
        """
        for outlet in outputs.values():
            outlet.close()
        closed_s = monotonic()
        while pending := [task for task in outputs if not task.done()]:
            waited_s = monotonic() - closed_s
            idle_s = min(
                self._idle_s(outlet) if isinstance(outlet := outputs[task], Sink) else waited_s
                for task in pending
            )
            if waited_s > least_s and idle_s > (least_s if in_a_hurry() else STALL_S):
                break
            await asyncio.wait(pending, timeout=CHECK_S)
        problems = [self._problem(task, outlet) for task, outlet in outputs.items()]
        for task in pending:
            task.cancel()
        return "; ".join(filter(None, problems))

    def _idle_s(self, sink: Sink) -> float:
        """How long a sink has been seen to take nothing."""
        taken, now_s = self._offered[sink] - self._dropped[sink] - sink.held, monotonic()
        if self._progress.get(sink, (math.nan,))[0] != taken:
            self._progress[sink] = taken, now_s
        return now_s - self._progress[sink][1]

    def _problem(self, task: asyncio.Task[None], outlet: Outlet) -> str:
        if task.done() and not task.cancelled() and (error := task.exception()):
            return "" if isinstance(error, BrokenPipeError) else str(error)  # as after `head`
        if not isinstance(outlet, Sink):
            return "" if task.done() else "the recording lacks its end; record on a faster disk"
        losses = []
        if not task.done() and outlet.held:
            losses.append(f"{outlet.held} events could not be delivered")
        if self._dropped[outlet]:
            losses.append(f"{self._dropped[outlet]} events were dropped from its full queue")
        if not losses:
            return ""
        return f"{outlet.name}: {', and '.join(losses)}; see that it takes them as they come"
