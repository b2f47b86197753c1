"""How kernels are compiled, and the records that hold their state."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from streamgait.kernels.cache import cache_folder

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any
"""One element of a structured array. Kernels read and write its fields in place."""
Records = NDArray[np.void]


def record(**fields: Any) -> np.dtype[np.void]:
    """The layout of a state: each field is a type, a (type, length) pair or another record."""
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function) -> Function:
    """Compile a function that keeps IEEE arithmetic, so that it can test for NaN."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered, so that its loops use SIMD."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "nnan", "ninf", "arcp"})


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # Without numba's runtime (_nrt) a kernel cannot allocate, and passing an array on to another
    # kernel costs no atomic reference count.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER or ""
    try:
        compiler = numba.njit(
            cache=bool(_CACHE_FOLDER), fastmath=fastmath, error_model="numpy", _nrt=False
        )
        return cast(Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = users_folder


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause of a first start, once."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].__module__.startswith("streamgait."):
            self.told = True
            log.info("compiling kernels for this machine; later starts skip this")

    def on_end(self, ended: Any) -> None:
        pass


_CACHE_FOLDER = cache_folder()
event.register("numba:compile", _CompileNotice())
