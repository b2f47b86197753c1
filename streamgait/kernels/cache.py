"""Chooses the folder for compiled kernels, and removes damaged files and unused folders."""

import getpass
import hashlib
import io
import os
import pickletools
import re
import shutil
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path

import platformdirs

from streamgait._util.atomic_write import write_atomically

MAX_UNUSED_S = 30 * 86_400
"""Another version's folder is removed after this long without use. It is not removed at once,
because both versions may be installed side by side."""
MIN_FREE_BYTES = 16 * 2**20
"""The free space that an empty folder needs, which is about twice the size of all kernels."""
PAGE_BYTES = 4096
"""The size of a block that a file system can lose in a power cut. It reads back as zeros."""

KERNEL_SOURCES = ("kernels/*.py", "detectors/**/*.py", "analysis/prediction/network.py")
"""Every file that defines a kernel, relative to the package."""
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from streamgait\.([\w.]+) import", re.MULTILINE)
_DIGEST = re.compile("[0-9a-f]{16}")


def cache_folder() -> str | None:
    """A writable folder outside the installation, named by the digest of the kernels' source.

    The user's cache is tried first, and then the temporary folder. Returns None if neither is
    usable.
    """
    digest = source_digest(_PACKAGE)
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    for root in (
        Path(os.environ.get("STREAMGAIT_CACHE") or platformdirs.user_cache_dir("streamgait")),
        Path(tempfile.gettempdir(), f"streamgait-{user}"),
    ):
        folder = root / "kernels" / digest
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if hasattr(os, "getuid") and root.lstat().st_uid not in (user, 0):
                continue  # Cached kernels are code: load none that another user could have left.
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            _remove_unused_siblings(folder)
            is_empty = not _remove_damaged_files(folder)
            if is_empty and shutil.disk_usage(folder).free < MIN_FREE_BYTES:
                continue
        except OSError:
            continue
        return str(folder)
    return None


def source_digest(package: Path) -> str:
    """A hash of the kernels' source files and of the package's modules that they import.

    Imported constants and kernels are compiled into a kernel, but numba notices a change only in
    the file that defines the kernel itself.
    """
    waiting = [path for pattern in KERNEL_SOURCES for path in package.glob(pattern)]
    sources: dict[Path, bytes] = {}
    while waiting:
        if (path := waiting.pop()) not in sources and path.is_file():
            sources[path] = path.read_bytes()
            for name in _IMPORT.findall(sources[path]):
                module = package.joinpath(*name.decode().split("."))
                waiting += [module.with_suffix(".py"), module / "__init__.py"]
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()[:16]


def _remove_unused_siblings(folder: Path) -> None:
    """Mark this folder as used, and remove other versions' folders that have long been unused."""
    with suppress(OSError):
        os.utime(folder)
        for other in folder.parent.iterdir():
            if _DIGEST.fullmatch(other.name) and time.time() - other.stat().st_mtime > MAX_UNUSED_S:
                shutil.rmtree(other, ignore_errors=True)


def _remove_damaged_files(folder: Path) -> int:
    """Remove damaged files, which numba then compiles again. Returns how many files are intact.

    Parsing is slow, so the checksums of the intact files are stored for the next start.
    """
    checksum_file, passed, intact = folder / "checked", set(), set()
    with suppress(OSError):
        passed = set(checksum_file.read_bytes().split())
    for path in folder.glob("*/*.nb[ic]"):
        with suppress(FileNotFoundError):  # Another process may be doing the same.
            content = path.read_bytes()
            checksum = b"%d:%08x" % (len(content), zlib.crc32(content))
            # An index is two pickles: numba's version, and the signatures.
            if checksum in passed or _is_intact(content, 2 if path.suffix == ".nbi" else 1):
                intact.add(checksum)
            else:
                path.unlink()
    if intact != passed:
        with suppress(OSError):
            write_atomically(checksum_file, b"\n".join(sorted(intact)))
    return len(intact)


def _is_intact(content: bytes, pickles: int) -> bool:
    """Whether a file is exactly this many pickles, with no zeroed page. Nothing is unpickled."""
    stream = io.BytesIO(content)
    try:
        for _ in range(pickles):
            for _ in pickletools.genops(stream):
                pass
    except (ValueError, MemoryError):
        return False
    return not stream.read(1) and bytes(PAGE_BYTES) not in content
