"""Escapes names that come from devices and files, so that no output takes them for commands."""

import re
from urllib.parse import quote

_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def printable(text: str) -> str:
    """Escape control characters, so that a terminal shows them and does not act on them."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def topic_level(name: str) -> str:
    """Escape wildcards, separators and control characters, to give one level of an MQTT topic."""
    return "".join(_escaped(c) if c in "/+#" or not c.isprintable() else c for c in name) or "_"


def file_stem(name: str) -> str:
    """Make a file name that is safe on any system.

    The name cannot lead out of its folder, make a hidden file, or name a Windows device.
    """
    stem = "".join(c if c.isalnum() or c in "-_." else _escaped(c) for c in name) or "_"
    if stem[0] in ".-" or _RESERVED_ON_WINDOWS.match(stem):
        stem = f"%{ord(stem[0]):02X}{stem[1:]}"
    return stem.encode()[:200].decode(errors="ignore")


def spreadsheet_cell(text: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would take for a formula."""
    return (
        f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else text
    )


def _escaped(character: str) -> str:
    return quote(character, safe="", errors="replace").replace("~", "%7E")
