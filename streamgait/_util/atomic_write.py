"""Files that appear whole or not at all: each is written aside, synced, and renamed."""

import errno
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

Append = Callable[[bytes], None]

KEPT_NAME_CHARACTERS = 48
"""Of the target's name in the partial file's, which must fit 255 bytes in any script."""

_DESCRIPTOR_FOLDERS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_unfinished: set[Path] = set()


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_file(path) as append:
        append(content)


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Append]:
    """Yield a function that adds bytes. They replace `path` only if the block ends well.

    A link is followed, and permissions are kept. A pipe or a device is written directly, since
    it cannot be replaced. A failure is an OSError that names `path`.
    """
    named = Path(path)
    if named.parent in _DESCRIPTOR_FOLDERS or (named.exists() and not named.is_file()):
        with _appending(named, "wb", named) as append:
            yield append
        return
    target = Path(os.path.realpath(named))
    with _blaming(named):
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    name = f".{target.name[:KEPT_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial"
    with _removed_at_any_end(target.with_name(name)) as partial:
        with _appending(partial, "xb", named) as append:
            with suppress(OSError):  # There may be no earlier file, or no modes, as on FAT.
                shutil.copymode(target, partial)
            yield append
        with _blaming(named):
            partial.replace(target)


@contextmanager
def _appending(path: Path, mode: str, named: Path) -> Iterator[Append]:
    def append(content: bytes) -> None:
        rest = memoryview(content)
        with _blaming(named):
            while rest:
                rest = rest[file.write(rest) :]

    with _blaming(named):
        file = path.open(mode, buffering=0)
    with file:
        yield append
        with _blaming(named):
            if path.is_file():  # Else a power cut could leave the new name with no content.
                os.fsync(file.fileno())


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = f"not written ({error.strerror}); mend that, or name another place"
        raise OSError(error.errno, reason, str(path)) from error


@contextmanager
def _removed_at_any_end(partial: Path) -> Iterator[Path]:
    """Signals that the program handles or ignores itself are left to it."""
    in_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDING_SIGNALS if in_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _tidy_and_end)
    _unfinished.add(partial)
    try:
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()
        _unfinished.discard(partial)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _tidy_and_end(number: int, _: object) -> None:
    """No exception is raised, since the compiler's callbacks would swallow it."""
    for partial in list(_unfinished):
        with suppress(OSError):
            partial.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process outlives its own signal.
