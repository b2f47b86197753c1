"""Serves the page and its feed. A browser gets a picture only when it asks for one, so a stalled
one costs nothing."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path

import orjson
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from streamgait.live.access import foreign_header, has_token, serving, token_for
from streamgait.views.dashboard.feed import Feed

log = logging.getLogger(__name__)

STATIC = Path(__file__).parent / "static"
MOST_VIEWERS = 16
SHORTEST_S, LONGEST_S = 0.025, 0.1
"""The time between two pictures. A heel strike is sent as soon as may be."""
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@contextlib.asynccontextmanager
async def serve_dashboard(feed: Feed, host: str, port: int) -> AsyncIterator[str]:
    """Yield the page's address while it is served."""
    token = token_for(host)
    async with serving(_application(feed, token), host, port, token, "try --web PORT") as address:
        yield address


def _application(feed: Feed, token: str) -> web.Application:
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
        if len(feed.viewers) >= MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MOST_VIEWERS} viewers are connected already")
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
