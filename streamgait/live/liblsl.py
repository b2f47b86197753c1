"""Loads Lab Streaming Layer's library, which not every platform's pylsl brings."""

from typing import Any

from streamgait.errors import StreamgaitError


def load_pylsl() -> Any:
    try:
        import pylsl
    except (RuntimeError, OSError):
        raise StreamgaitError(
            "lsl:// needs liblsl, and pylsl has none for this machine; install it, and set "
            "PYLSL_LIB to its path"
        ) from None
    return pylsl
