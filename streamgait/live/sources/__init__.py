"""Where samples come from, and the text that names a source."""

import re
from pathlib import Path
from typing import Protocol, cast

from streamgait.channels import Side
from streamgait.errors import UsageError
from streamgait.live.broker import SCHEMES, Broker
from streamgait.live.hub import Hub
from streamgait.live.link import Route
from streamgait.live.sources.mqtt import MqttSource
from streamgait.live.sources.replay import ReplaySource
from streamgait.live.sources.streams import SerialSource, StandardInput
from streamgait.naming import Hints
from streamgait.recordings import open_recording

_LABEL = re.compile(r"([^=/\\:]+)=(.+)", re.DOTALL)


class Source(Protocol):
    async def run(self, hub: Hub) -> None:
        """Feed the hub until there is no more."""


def parse_source(
    text: str,
    hints: Hints,
    baud: int,
    speed: float,
    reconnect: bool,
    *,
    dtr: bool = True,
    rts: bool = True,
) -> Source:
    """SOURCE, or NAME=SOURCE, left=SOURCE or NAME.left=SOURCE to say whose foot it is."""
    route, text = _split_label(text)
    if text == "-":
        return StandardInput(route or Route("stdin"))
    if text.startswith(SCHEMES):
        return MqttSource(Broker.parse(text), route, reconnect)
    if _is_port(text):
        name = text.partition("://")[2].partition("?")[0] or Path(text).name or "serial"
        return SerialSource(text, route or Route(name), baud, reconnect, dtr=dtr, rts=rts)
    if route and route.side:
        raise UsageError(f"{text}: left= and right= are for ports and topics; use --channel")
    recording = open_recording(text, hints)
    return ReplaySource(recording, route.device if route else recording.name, speed)


def is_live(text: str) -> bool:
    """Whether a source is anything but a recording."""
    text = _split_label(text)[1]
    return text == "-" or _is_port(text)


def _split_label(text: str) -> tuple[Route | None, str]:
    if not (match := _LABEL.fullmatch(text)) or Path(text).exists():
        return None, text
    name, side = re.findall(r"^(.*?)(?:(?:^|\.)(left|right))?$", match[1])[0]
    return Route(name or "walker", cast(Side, side or None), named=True), match[2]


def _is_port(text: str) -> bool:
    if "://" in text or re.fullmatch(r"(\\\\\.\\)?COM\d+", text, re.IGNORECASE):
        return True
    return Path(text).is_char_device() or (text.startswith("/dev/") and not Path(text).is_file())
