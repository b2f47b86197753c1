"""Who may talk to our web servers: this machine's programs, and others only with a token."""

import contextlib
import hmac
import ipaddress
import logging
import os
import secrets
from collections.abc import AsyncIterator
from urllib.parse import quote

from aiohttp import web

from streamgait.errors import StreamgaitError
from streamgait.live.addresses import url_of


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def token_for(host: str, variable: str = "STREAMGAIT_WEB_TOKEN") -> str:
    """Any address but loopback needs one. It is made up unless the environment gives it."""
    return os.environ.get(variable) or ("" if is_loopback(host) else secrets.token_urlsafe(16))


def has_token(request: web.Request, token: str) -> bool:
    """A `+` that was pasted into the address as it is arrives as a space."""
    given = request.query.get("token", "")
    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    return any(
        hmac.compare_digest(form.encode(errors="replace"), token.encode())
        for form in (given, given.replace(" ", "+"), bearer)
    )


def foreign_header(request: web.Request) -> str:
    """The header that gives away another site's page, or one that rebinds its DNS to us."""
    if not is_loopback(request.url.host or ""):
        return "Host"
    origins = [f"{scheme}://{request.host}" for scheme in ("http", "https")]
    return "" if request.headers.get("Origin", origins[0]) in origins else "Origin"


@contextlib.asynccontextmanager
async def serving(
    application: web.Application, host: str, port: int, token: str, remedy: str
) -> AsyncIterator[str]:
    """Yield the address, with its token, while it is served."""
    quiet = logging.getLogger(f"{__name__}.http")
    quiet.setLevel(logging.CRITICAL)
    runner = web.AppRunner(application, access_log=None, logger=quiet, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise StreamgaitError(
                f"cannot serve on {host}:{port}: {error.strerror}; {remedy}"
            ) from error
        query = f"?token={quote(token, safe='')}" if token else ""
        yield f"{url_of('http', host, runner.addresses[0][1])}/{query}"
    finally:
        await runner.cleanup()
