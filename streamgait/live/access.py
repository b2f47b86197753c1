"""Access control for the dashboard and the HTTP source: other machines need a token."""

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
    """The token that a server on this host demands, or "" for none.

    It comes from the environment `variable`. If that is unset, any address but loopback gets a
    random one.
    """
    return os.environ.get(variable) or ("" if is_loopback(host) else secrets.token_urlsafe(16))


def has_token(request: web.Request, token: str) -> bool:
    """Whether a request carries the token, in its query or as a bearer token."""
    given = request.query.get("token", "")  # A `+` that was pasted unescaped arrives as a space.
    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    return any(
        hmac.compare_digest(form.encode(errors="replace"), token.encode())
        for form in (given, given.replace(" ", "+"), bearer)
    )


def foreign_header(request: web.Request) -> str:
    """The header that shows a request to come from another web site, or "" if none does.

    "Origin" reveals another site's page, and "Host" reveals DNS rebinding.
    """
    if not is_loopback(request.url.host or ""):
        return "Host"
    origins = [f"{scheme}://{request.host}" for scheme in ("http", "https")]
    return "" if request.headers.get("Origin", origins[0]) in origins else "Origin"


@contextlib.asynccontextmanager
async def serving(
    application: web.Application, host: str, port: int, token: str, remedy: str
) -> AsyncIterator[str]:
    """Serve an application, and yield its address with the token.

    If the port cannot be opened, the error ends with `remedy`.
    """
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
