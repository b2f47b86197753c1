"""What an MQTT topic says of its messages: whose they are, of which foot, and of what.

The parts of a source's or sink's URL.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit

from streamgait.channels import Side
from streamgait.errors import UsageError
from streamgait.live.link import Route
from streamgait.naming.labels import trimmed
from streamgait.naming.spellings import (
    guess_channel,
    guess_sole,
    is_axis,
    is_other_quantity,
    is_vector,
    telling_words,
)

LOOPBACK = "127.0.0.1"


def split_options(url: str, known: Collection[str]) -> tuple[str, dict[str, str]]:
    """What lies between `://` and `?`, and the options after that."""
    target, _, query = url.partition("://")[2].partition("?")
    options = dict(parse_qsl(query, keep_blank_values=True))
    if unknown := sorted(options.keys() - set(known)):
        takes = f"it takes {', '.join(known)}" if known else "it takes none"
        raise UsageError(f"{url}: there is no option {unknown[0]!r}; {takes}")
    return target, options


def host_and_port(url: str) -> tuple[str, int]:
    """Without a host, as in `udp://:9000` or `udp://9000`, it is this machine alone."""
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


_SIDES: dict[str, Side] = {"left": "left", "right": "right"}


def is_filter(text: str) -> bool:
    """Whether each wildcard is a whole level, and `#` the last."""
    plain = re.sub(r"(?<![^/])(?:\+(?![^/])|#$)", "", text)
    return not set(plain) & set("+#\0") and len(text.encode(errors="replace")) < 2**16


def route_of(topic: str, named: Route | None = None) -> Route:
    """`gait/NAME/samples` is a walker, and `gait/NAME/left/samples` one foot of one.

    Last levels that name a piece of a sample, as in `shoe/sensor/accel_x/state`, belong to the
    device above them. `named` is where the user sends the whole subscription.
    """
    levels = topic.split("/")
    if levels[1:] and levels[-1] == "samples":
        levels.pop()
    telling = [level for level in levels if telling_words(re.findall(r"[^\W_]+", level))]
    depth = 2 if telling[1:] and (is_axis(telling[-1]) or telling[-1].isdecimal()) else 1
    label = " ".join(telling[-depth:])
    if levels[1:] and levels[0] != "gait" and _is_piece(label):
        levels = levels[: max(levels.index(telling[-depth]), 1)]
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


def _is_piece(label: str) -> bool:
    """Whether a label names less than a foot's whole sensor, or something beside it."""
    label = trimmed(label)
    if guess := guess_channel(label):
        return guess.channel.quantity != "force"
    named = is_vector(label) or guess_sole(label) or is_other_quantity(label)
    return bool(named) and len(label) > 1 and label not in _SIDES
