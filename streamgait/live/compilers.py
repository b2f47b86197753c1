"""Compiles kernels into the cache on all cores, each share in a process of its own.

This only saves time. What a process fails to compile, the first call of it does.
"""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Collection, Iterable
from pathlib import Path

import numba

from streamgait._util.concurrency import usable_cores
from streamgait.kernels import jit
from streamgait.live.warm_up import STEPS, take

NICENESS = 5
"""Devices that are being served come first."""


def is_cached(step: str) -> bool:
    return bool(jit.CACHE_FOLDER) and _mark(step).exists()


def compile_here(steps: Iterable[str]) -> None:
    for step in steps:
        take([step])
        if jit.CACHE_FOLDER:
            with contextlib.suppress(OSError):
                _mark(step).touch()


class Compilers:
    def __init__(self) -> None:
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def begin(self, steps: Iterable[str], caller_helps: bool = False) -> None:
        """Start on those that are neither cached nor under way, but for the caller's share."""
        due = [step for step in steps if step not in self._processes and not is_cached(step)]
        if not (due and jit.CACHE_FOLDER and sys.executable):
            return
        jit.announce_compiling()
        shares: list[list[str]] = [[] for _ in range(min(usable_cores(), len(due)))]
        for step in sorted(due, key=lambda step: (-STEPS[step][1], step)):
            min(shares, key=lambda share: sum(STEPS[own][1] for own in share)).append(step)
        busy = len({process for process in self._processes.values() if process.poll() is None})
        for share in shares[: max(len(shares) - busy - 1, 0)] if caller_helps else shares:
            with contextlib.suppress(OSError):
                self._processes |= dict.fromkeys(share, _start(share))

    def finish(self, steps: Collection[str]) -> None:
        """Compile or load them in this process, those last that others are working on."""
        for step in sorted(steps, key=lambda step: (step in self._processes, STEPS[step][1])):
            if process := self._processes.get(step):
                process.wait()
            compile_here([step])

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.wait()
        self._processes = {}


def _start(steps: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *steps],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C is for the parent, which still needs these kernels.
    )


def _mark(step: str) -> Path:
    return Path(
        jit.CACHE_FOLDER or "", f"{step}.{numba.__version__}.{sys.implementation.cache_tag}"
    )


if __name__ == "__main__":
    gc.disable()
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    compile_here(sys.argv[1:])
    os._exit(0)  # Taking LLVM apart would cost another tenth of a second.
