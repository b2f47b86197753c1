"""Serves the page and its feed. A browser gets a picture only when it asks for one, so a stalled
one costs nothing.

The dashboard's pictures of the moment, made only when a browser asks for the next one.
"""

import asyncio
import contextlib
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import orjson
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from streamgait.channels import SIDES, Side
from streamgait.events import Event, HeelStrike
from streamgait.live.access import foreign_header, has_token, serving, token_for
from streamgait.live.device import Device
from streamgait.live.link import Link
from streamgait.live.router import Router
from streamgait.samples import Block
from streamgait.views.formatting import beside_faults, indices_of, title, trace
from streamgait.views.state import Board, Recent
from streamgait.wire import Packet

MAX_BLOCKS = 400
POINTS_A_SECOND = 150
SIGNAL_S = 6.0
RAW_COLUMNS, RAW_ROWS = 16, 600
MAX_PUZZLES = 8


class Viewer:
    """One browser: the walker that it follows, and the samples that it has not seen yet."""

    def __init__(self) -> None:
        self.device = ""
        self.blocks: deque[Block] = deque(maxlen=MAX_BLOCKS)
        self.packets: deque[tuple[str, Packet]] = deque(maxlen=MAX_BLOCKS)
        self.struck = asyncio.Event()
        self.listed_s = 0.0
        self.shown: object = None


class DashboardFeed:
    def __init__(self, router: Router, board: Board) -> None:
        self._router, self._board = router, board
        self.viewers: list[Viewer] = []
        self._rates = Counter[str]()
        self._counted_s, self._counts = monotonic(), Counter[str]()
        router.on_block.append(self._keep)
        router.on_packet.append(self._keep_raw)
        router.listeners.append(self._notice)

    @contextmanager
    def viewer(self) -> Iterator[Viewer]:
        self.viewers.append(viewer := Viewer())
        try:
            yield viewer
        finally:
            self.viewers.remove(viewer)

    def follow(self, viewer: Viewer, name: str) -> None:
        """Follow this walker, or the first if there is none of that name."""
        name = name if name in self._router.devices else next(iter(self._router.devices), "")
        if name != viewer.device:
            viewer.device, viewer.listed_s, viewer.shown = name, 0.0, None
            viewer.blocks.clear()
            viewer.packets.clear()

    def picture(self, viewer: Viewer) -> dict[str, Any]:
        """What is new. The list of devices goes out once a second."""
        picture: dict[str, Any] = {"device": viewer.device}
        if (now_s := monotonic()) - viewer.listed_s > 1:
            viewer.listed_s, picture["devices"] = now_s, self._health(now_s)
            picture["puzzles"] = self._puzzles()
        if device := self._router.devices.get(viewer.device):
            picture["signals"] = list(_signals(device, viewer.blocks))
            recent = self._board.walkers.get(device.name) or Recent()
            if (phases := recent.phases) is not None:
                picture["ahead"] = _ahead(recent, phases)
            latest = [
                part[-1]
                for part in (recent.contacts, recent.strides, recent.clearances, recent.notices)
                if part
            ]
            if (state := (latest, list(device.remarks))) != viewer.shown:
                viewer.shown, picture["walk"] = state, _walk(recent, device)
            if not device.diagnosis.has_stepped:
                picture["raw"] = _raw(viewer.packets)
        viewer.blocks.clear()
        viewer.packets.clear()
        return picture

    def _puzzles(self) -> list[str]:
        """Why links that have made no device are of no use."""
        links = (
            link for link in self._router.links.values() if link.device not in self._router.devices
        )
        return [f"{link.name}: {link.warning}" for link in links if link.warning][:MAX_PUZZLES]

    def _health(self, now_s: float) -> list[tuple[str, int, int, float, bool]]:
        devices = self._router.devices
        if (span_s := now_s - self._counted_s) > 1:
            counts = Counter({name: device.samples for name, device in devices.items()})
            fresh = counts - self._counts
            self._rates = Counter({name: round(count / span_s) for name, count in fresh.items()})
            self._counted_s, self._counts = now_s, counts
        return [
            (
                name,
                self._rates[name],
                device.gaps,
                round(device.latency_s * 1e3, 1),
                now_s - device.seen_s < 2,
            )
            for name, device in devices.items()
        ]

    def _keep(self, device: Device, block: Block) -> None:
        for viewer in self.viewers:
            if viewer.device == device.name:
                viewer.blocks.append(block)

    def _keep_raw(self, device: Device, link: Link, packet: Packet) -> None:
        for viewer in self.viewers:
            if viewer.device == device.name and not device.diagnosis.has_stepped:
                source = (link.route.side or packet.side, link.route.label)
                viewer.packets.append((" ".join(filter(None, source)), packet))

    def _notice(self, events: Sequence[Event]) -> None:
        for viewer in self.viewers:
            if viewer.device == events[0].device and any(isinstance(e, HeelStrike) for e in events):
                viewer.struck.set()


def _signals(device: Device, blocks: Sequence[Block]) -> Iterator[dict[str, Any]]:
    for channels in {block.channels for block in blocks}:
        block = Block.join([block for block in blocks if block.channels == channels])
        if block.times_s is None or not len(block):
            continue
        slots = np.floor(block.times_s * POINTS_A_SECOND)
        kept = (np.diff(slots, prepend=-1) > 0) & (block.times_s > block.times_s[-1] - SIGNAL_S)
        for side in device.engine.models:
            if (values := trace(block, device.engine, side)) is not None:
                yield {
                    "side": side,
                    "title": title(device.engine, side),
                    "times": block.times_s[kept].round(3),
                    "values": values[kept].astype(np.float32),
                }


def _raw(packets: Sequence[tuple[str, Packet]]) -> list[tuple[str, list[float]]]:
    """Each column's new values, as they were sent and under the device's own names."""
    columns: dict[str, list[float]] = {}
    for source, packet in packets:
        for name, values in zip(packet.names, packet.values[-RAW_ROWS:].T, strict=True):
            if (label := f"{source} {name}".strip()) in columns or len(columns) < RAW_COLUMNS:
                columns.setdefault(label, []).extend(values.tolist())
    return [(label, values[-RAW_ROWS:]) for label, values in columns.items()]


def _ahead(recent: Recent, phases: dict[Side, float]) -> list[dict[str, Any]]:
    return [
        {"side": side, "percent": phases.get(side), "forecast": recent.outcomes.get(side, "")}
        for side in {contact.side for contact in recent.contacts}
    ]


def _clearance_note(recent: Recent) -> str:
    notes = [
        f"{side or 'this'} foot: few minima, so the height at peak speed"
        for side in SIDES
        if recent.lacks_minima(side)
    ]
    if last := next((e for e in reversed(recent.clearances) if e.sd_mm), None):
        change = (
            "" if last.change_mm is None else f"; last swing {last.change_mm:+.0f} mm from usual"
        )
        notes.append(f"from an IMU, ±{last.sd_mm:.0f} mm{change}")
    return "; ".join(notes)


def _walk(recent: Recent, device: Device) -> dict[str, Any]:
    return {
        "contacts": [(event.type, event.side, event.time_s) for event in recent.contacts],
        "strides": [(event.side, event.time_s, event.stride_s) for event in recent.strides],
        "clearances": recent.heights(),
        "clearance_note": _clearance_note(recent),
        "travel": recent.travel,
        "forecasts": list(recent.forecasts.values()),
        "symmetry": indices_of(recent.symmetry) if recent.symmetry else {},
        "notices": list(recent.notices),
        "problems": beside_faults(remark for remark in device.remarks if remark.problem),
        "notes": beside_faults(r for r in device.remarks if not r.problem) + device.engine.notes,
    }


log = logging.getLogger(__name__)

STATIC = Path(__file__).parent / "static"
MAX_VIEWERS = 16
SHORTEST_S, LONGEST_S = 0.025, 0.1
"""The time between two pictures. A heel strike is sent as soon as may be."""
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@contextlib.asynccontextmanager
async def serve_dashboard(feed: DashboardFeed, host: str, port: int) -> AsyncIterator[str]:
    """Yield the page's address while it is served."""
    token = token_for(host)
    async with serving(_application(feed, token), host, port, token, "try --web PORT") as address:
        yield address


def _application(feed: DashboardFeed, token: str) -> web.Application:
    told: set[str] = set()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A token is proof enough. A proxy may rewrite Host, which then matches no Origin.
        if token:
            if request.path in ("/", "/feed") and not has_token(request, token):
                raise web.HTTPForbidden(
                    text="open the address that streamgait printed, with its token"
                )
        elif header := foreign_header(request):
            refusal = f"unexpected {header}; behind a proxy, set STREAMGAIT_WEB_TOKEN"
            if header not in told:  # A browser shows nothing of a refused script or feed.
                told.add(header)
                log.warning("the dashboard refused a request: %s", refusal)
            raise web.HTTPForbidden(text=refusal)
        response = await handler(request)
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    async def talk(request: web.Request) -> web.WebSocketResponse:
        if len(feed.viewers) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_VIEWERS} viewers are connected already")
        socket = web.WebSocketResponse(max_msg_size=1024, heartbeat=20, compress=False)
        with feed.viewer() as viewer, contextlib.suppress(ConnectionError):
            await socket.prepare(request)
            async for message in socket:
                feed.follow(viewer, message.data if message.type == WSMsgType.TEXT else "")
                await asyncio.sleep(SHORTEST_S)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(viewer.struck.wait(), LONGEST_S - SHORTEST_S)
                viewer.struck.clear()
                picture = orjson.dumps(feed.picture(viewer), option=orjson.OPT_SERIALIZE_NUMPY)
                await socket.send_str(picture.decode())
        return socket

    def file(path: Path) -> Handler:
        async def send(_: web.Request) -> web.StreamResponse:
            return web.FileResponse(path)

        return send

    spec = find_spec("uplot")
    assert spec and spec.origin
    files = {f"/{path.name}": path for path in STATIC.iterdir() if path.suffix != ".html"}
    files |= {
        f"/{name}": Path(spec.origin).parent / "static" / name
        for name in ("uPlot.iife.js", "uPlot.min.css")
    }
    application = web.Application(middlewares=[guard])
    application.router.add_get("/feed", talk)
    for route, path in (files | {"/": STATIC / "index.html"}).items():
        application.router.add_get(route, file(path))
    return application
