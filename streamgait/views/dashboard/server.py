"""Serves the page and its feed. A browser gets a picture only when it asks for one, so a stalled
one costs nothing."""

import asyncio
import contextlib
import hmac
import ipaddress
import logging
import os
import secrets
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

import orjson
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from streamgait.errors import StreamgaitError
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


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def token_for(host: str) -> str:
    """Any address but loopback needs one. It is made up unless the environment gives it."""
    return os.environ.get("STREAMGAIT_WEB_TOKEN") or (
        "" if is_loopback(host) else secrets.token_urlsafe(16)
    )


@contextlib.asynccontextmanager
async def serve_dashboard(feed: Feed, host: str, port: int) -> AsyncIterator[str]:
    """Yield the page's address while it is served."""
    token = token_for(host)
    quiet = logging.getLogger(f"{__name__}.http")
    quiet.setLevel(logging.CRITICAL)
    runner = web.AppRunner(
        _application(feed, token), access_log=None, logger=quiet, shutdown_timeout=0.1
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise StreamgaitError(
                f"cannot serve on {host}:{port}: {error.strerror}; try --web PORT"
            ) from error
        shown = f"[{host}]" if ":" in host else host
        query = f"?token={quote(token, safe='')}" if token else ""
        yield f"http://{shown}:{runner.addresses[0][1]}/{query}"
    finally:
        await runner.cleanup()


def _foreign_header(request: web.Request) -> str:
    """The header that gives away another site's page, or one that rebinds its DNS to us."""
    if not is_loopback(request.url.host or ""):
        return "Host"
    origins = [f"{scheme}://{request.host}" for scheme in ("http", "https")]
    return "" if request.headers.get("Origin", origins[0]) in origins else "Origin"


def _has_token(request: web.Request, token: str) -> bool:
    """A `+` that was pasted into the address as it is arrives as a space."""
    given = request.query.get("token", "")
    return any(
        hmac.compare_digest(form.encode(), token.encode())
        for form in (given, given.replace(" ", "+"))
    )


def _application(feed: Feed, token: str) -> web.Application:
    told: set[str] = set()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A token is proof enough. A proxy may rewrite Host, which then matches no Origin.
        if token:
            if request.path in ("/", "/feed") and not _has_token(request, token):
                raise web.HTTPForbidden(
                    text="open the address that streamgait printed, with its token"
                )
        elif header := _foreign_header(request):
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
