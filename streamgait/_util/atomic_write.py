"""Writes files completely or not at all: each is written under another name, synced and renamed."""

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

MAX_NAME_CHARACTERS = 48
"""How much of the target's name is kept in the partial file's name, which must fit in 255 bytes in
any alphabet."""

_DESCRIPTOR_FOLDERS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
_EXIT_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_partial_files: set[Path] = set()


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_file(path) as append:
        append(content)


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Append]:
    """Yield a function that appends bytes, which replace `path` if the `with` block succeeds.

    A symbolic link is followed, and permissions are kept. A pipe or a device is written directly,
    since it cannot be replaced. A failure raises an OSError that names `path`.
    """
    given = Path(path)
    if given.parent in _DESCRIPTOR_FOLDERS or (given.exists() and not given.is_file()):
        with _appending(given, "wb", given) as append:
            yield append
        return
    target = Path(os.path.realpath(given))
    with _errors_naming(given):
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    name = f".{target.name[:MAX_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial"
    with _always_removed(target.with_name(name)) as partial:
        with _appending(partial, "xb", given) as append:
            with suppress(OSError):  # There may be no earlier file, and FAT has no permissions.
                shutil.copymode(target, partial)
            yield append
        with _errors_naming(given):
            partial.replace(target)


@contextmanager
def _appending(path: Path, mode: str, given: Path) -> Iterator[Append]:
    """Open `path` and yield a function that appends to it. Errors name the path `given`."""

    def append(content: bytes) -> None:
        rest = memoryview(content)
        with _errors_naming(given):
            while rest:
                rest = rest[file.write(rest) :]

    with _errors_naming(given):
        file = path.open(mode, buffering=0)
    with file:
        yield append
        with _errors_naming(given):
            if path.is_file():  # Without this, a power cut could leave the renamed file empty.
                os.fsync(file.fileno())


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Reword any OSError to say that `path` was not written."""
    try:
        yield
    except OSError as error:
        reason = f"not written ({error.strerror}); mend that, or name another place"
        raise OSError(error.errno, reason, str(path)) from error


@contextmanager
def _always_removed(partial: Path) -> Iterator[Path]:
    """Remove the partial file when the block ends, even if SIGTERM or SIGHUP ends the process.

    A signal that the program already handles or ignores is left alone.
    """
    in_main = threading.current_thread() is threading.main_thread()
    handled = [n for n in _EXIT_SIGNALS if in_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in handled:
        signal.signal(number, _clean_up_and_exit)
    _partial_files.add(partial)
    try:
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()
        _partial_files.discard(partial)
        for number in handled:
            signal.signal(number, signal.SIG_DFL)


def _clean_up_and_exit(number: int, _: object) -> None:
    """Remove all partial files, and let the signal end the process.

    Raising an exception would not do, since the compiler's callbacks would swallow it.
    """
    for partial in list(_partial_files):
        with suppress(OSError):
            partial.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # Process 1 of a container is not ended by its own signal.
