"""Names from devices and files stay text, wherever they are written."""

import re
from urllib.parse import quote

_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def printable(text: str) -> str:
    """For a terminal: control characters appear as escapes and do nothing."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def topic_level(name: str) -> str:
    """For one level of an MQTT topic: no wildcard, separator or control character."""
    return "".join(_escaped(c) if c in "/+#" or not c.isprintable() else c for c in name) or "_"


def file_stem(name: str) -> str:
    """For a file's name on any system: it cannot leave its folder, hide, or name a device."""
    stem = "".join(c if c.isalnum() or c in "-_." else _escaped(c) for c in name) or "_"
    if stem[0] in ".-" or _RESERVED_ON_WINDOWS.match(stem):
        stem = f"%{ord(stem[0]):02X}{stem[1:]}"
    return stem.encode()[:200].decode(errors="ignore")


def spreadsheet_cell(text: str) -> str:
    """For a CSV cell: a spreadsheet must not take it for a formula."""
    return (
        f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else text
    )


def _escaped(character: str) -> str:
    return quote(character, safe="", errors="replace").replace("~", "%7E")
