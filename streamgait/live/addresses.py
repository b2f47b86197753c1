"""Parses the URLs of sources and sinks, and the MQTT topics that samples arrive on.

A topic tells which device its messages belong to, and may also name a foot or a single quantity.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit

from streamgait.channels import Side
from streamgait.errors import UsageError
from streamgait.live.link import Route
from streamgait.naming.labels import without_prefix
from streamgait.naming.spellings import (
    guess_channel,
    guess_force_sensor,
    is_axis,
    is_other_quantity,
    is_vector,
    without_fillers,
)

LOOPBACK = "127.0.0.1"
_SIDES: dict[str, Side] = {"left": "left", "right": "right"}


def split_options(url: str, known: Collection[str]) -> tuple[str, dict[str, str]]:
    """Split a URL into the part between `://` and `?`, and its options, which must be `known`."""
    target, _, query = url.partition("://")[2].partition("?")
    options = dict(parse_qsl(query, keep_blank_values=True))
    if unknown := sorted(options.keys() - set(known)):
        takes = f"it takes {', '.join(known)}" if known else "it takes none"
        raise UsageError(f"{url}: there is no option {unknown[0]!r}; {takes}")
    return target, options


def host_and_port(url: str) -> tuple[str, int]:
    """A URL's host and port. With no host, as in `udp://:9000` or `udp://9000`, it is loopback."""
    scheme, _, rest = url.partition("://")
    address = rest.partition("?")[0].partition("/")[0]
    try:
        parts = urlsplit(f"//{':' * address.isdecimal()}{address}")
        if parts.port is not None:
            return parts.hostname or LOOPBACK, parts.port
    except ValueError:
        pass
    raise UsageError(f"{url}: write {scheme}://HOST:PORT, with a port up to 65535")


def url_of(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def is_filter(text: str) -> bool:
    """Whether a text is a valid MQTT topic filter: wildcards are whole levels, and `#` is last."""
    plain = re.sub(r"(?<![^/])(?:\+(?![^/])|#$)", "", text)
    return not set(plain) & set("+#\0") and len(text.encode(errors="replace")) < 2**16


def route_of(topic: str, named: Route | None = None) -> Route:
    """The device, foot and label that a topic's messages belong to.

    `gait/NAME/samples` is a walker, and `gait/NAME/left/samples` is one of that walker's feet. If
    the last levels name only part of a sample, as in `shoe/sensor/accel_x/state`, they become the
    label, and the levels above them name the device. `named` is the route that the user chose for
    the whole subscription, if any.
    """
    levels = topic.split("/")
    if levels[1:] and levels[-1] == "samples":
        levels.pop()
    meaningful = [level for level in levels if without_fillers(re.findall(r"[^\W_]+", level))]
    depth = 2 if meaningful[1:] and (is_axis(meaningful[-1]) or meaningful[-1].isdecimal()) else 1
    label = " ".join(meaningful[-depth:])
    if levels[1:] and levels[0] != "gait" and _names_part_of_sample(label):
        levels = levels[: max(levels.index(meaningful[-depth]), 1)]
        while levels[1:] and levels[-1] in ("sensor", "sensors"):
            levels.pop()
    elif not (named and levels[1:] and levels[0] != "gait" and label not in _SIDES):
        label = ""
    side = None
    if levels[1:] and levels[:-1] != ["gait"] and levels[-1] in _SIDES:
        side = _SIDES[levels.pop()]
    if named:
        return replace(named, side=named.side or side, label=label)
    if levels[1:] and levels[0] == "gait":
        del levels[0]
    return Route("/".join(levels), side, label=label)


def _names_part_of_sample(label: str) -> bool:
    """Whether a label names only part of a foot's sensor, or some other quantity sent with it."""
    label = without_prefix(label)
    if guess := guess_channel(label):
        return guess.channel.quantity != "force"
    named = is_vector(label) or guess_force_sensor(label) or is_other_quantity(label)
    return bool(named) and len(label) > 1 and label not in _SIDES
