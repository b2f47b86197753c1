"""Gets the kernels for a new kind of device ready, away from the event loop."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from functools import partial

from streamgait._util.concurrency import in_daemon_thread
from streamgait.engine import Engine
from streamgait.errors import ModelError
from streamgait.live import warm_up
from streamgait.live.compilers import Compilers, is_cached

MAX_REMEMBERED = 1024
"""Sets of channel names, so that a device like any before costs one look-up."""


class Preparer:
    """While it `is_idle`, this process compiles a share itself, which spares starting another."""

    def __init__(
        self, new_engine: Callable[[str], Engine], is_idle: Callable[[], bool] = lambda: False
    ) -> None:
        self._is_idle = is_idle
        self._new_engine, self._engine = new_engine, new_engine("")
        self._compilers = Compilers()
        self._loaded: set[str] = set()
        self._known: set[tuple[str, ...]] = set()
        self._loading: dict[frozenset[str], asyncio.Future[None]] = {}

    @property
    def is_first_start(self) -> bool:
        return not is_cached("ring")

    def load_common(self) -> None:
        """Numba's own start is the longest part of any loading, and best over before a sample."""
        if not self.is_first_start:
            warm_up.take(["ring"])

    def begin(self, channels: Sequence[str]) -> None:
        """Have others start on their shares now."""
        with contextlib.suppress(ModelError):
            self._compilers.begin(warm_up.steps_for(self._engine, channels), caller_helps=True)

    def is_ready(self, channels: tuple[str, ...]) -> bool:
        if channels in self._known:
            return True
        is_ready = warm_up.steps_for(self._engine, channels) <= self._loaded
        if is_ready and len(self._known) < MAX_REMEMBERED:
            self._known.add(channels)
        return is_ready

    async def prepare(self, channels: Sequence[str]) -> None:
        steps = warm_up.steps_for(self._engine, channels)
        if steps <= self._loaded:
            return
        if steps not in self._loading:
            self._compilers.begin(steps - self._loaded, self._is_idle())
            self._loading[steps] = asyncio.ensure_future(
                in_daemon_thread(partial(self._load, channels))
            )
        await asyncio.shield(self._loading[steps])

    async def prepare_all(self) -> None:
        for channels in warm_up.LAYOUTS.values():
            with contextlib.suppress(ModelError):
                await self.prepare(channels)

    def load_all(self) -> None:
        """It blocks."""
        usable = []
        for channels in warm_up.LAYOUTS.values():
            with contextlib.suppress(ModelError):
                usable.append((channels, warm_up.steps_for(self._engine, channels)))
        self._compilers.begin({step for _, steps in usable for step in steps}, self._is_idle())
        for channels, _ in usable:
            self._load(channels)

    def close(self) -> None:
        self._compilers.close()
        self._loading.clear()

    def _load(self, channels: Sequence[str]) -> None:
        self._compilers.finish(steps := warm_up.steps_for(self._engine, channels))
        warm_up.load(self._new_engine, channels)
        self._loaded |= steps
