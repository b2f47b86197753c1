"""Listens for samples that phone apps push over HTTP. The body of each POST is one message."""

import logging
from time import monotonic

from aiohttp import web

from streamgait.errors import UsageError
from streamgait.live.access import foreign_header, has_token, serving, token_for
from streamgait.live.addresses import route_of, split_options
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.live.sources.base import SourceSettings
from streamgait.live.sources.sockets import Listener
from streamgait.wire.base import MAX_MESSAGE_BYTES

TOKEN_VARIABLE = "STREAMGAIT_HTTP_TOKEN"
"""The environment variable that sets the token."""
NAMELESS_PATHS = ("", "data")
"""Paths that name no device. Sensor Logger's own examples use the second."""


class HttpSource(Listener):
    """A source that runs an HTTP server, to which devices post their samples.

    A request's path names its device, as an MQTT topic does. Without a path, the device is named by
    the message itself or by the sender's address.
    """

    def __init__(self, url: str, route: Route | None, settings: SourceSettings) -> None:
        if "/" in split_options(url, ())[0].rstrip("/"):
            raise UsageError(f"{url}: http:// listens, and fetches no file; write http://HOST:PORT")
        super().__init__(url, route)
        self._token = token_for(self.host, TOKEN_VARIABLE)

    async def run(self, router: Router) -> None:
        self._router = router
        application = web.Application(client_max_size=MAX_MESSAGE_BYTES)
        application.router.add_route("*", "/{path:.*}", self._on_request)
        served = serving(application, self.host, self.port, self._token, "choose another port")
        async with served as address:
            await self.keep_listening(address)

    async def _on_request(self, request: web.Request) -> web.Response:
        self.has_heard = True
        if self._token and not has_token(request, self._token):
            return self._refuse(403, "it lacks the token; use the address that was printed")
        if not self._token and (header := foreign_header(request)):
            return self._refuse(
                403, f"it has an unexpected {header}; behind a proxy, set {TOKEN_VARIABLE}"
            )
        if request.method not in ("POST", "PUT"):
            return self._refuse(405, "samples must come by POST", logging.INFO)
        try:
            body = await request.read()
        except web.HTTPRequestEntityTooLarge:
            return self._refuse(413, f"it is over {MAX_MESSAGE_BYTES} bytes; push more often")
        path, sender = request.match_info["path"].strip("/"), request.remote or "phone"
        if path in NAMELESS_PATHS:
            name, route = f"{self.url} from {sender}", self.route or Route(sender)
        else:
            name, route = f"{self.url.rstrip('/')}/{path}", route_of(path, self.route)
            route = Route(route.device, route.side, True, route.label)
        if not (link := self._router.link(name, route, messages=True)):
            return web.Response(status=429, text="there are too many devices, or the name is long")
        link.receive(body, monotonic())
        await link.room()
        return web.json_response({})

    def _refuse(self, status: int, reason: str, level: int = logging.WARNING) -> web.Response:
        self._router.counters.refused += 1
        self._router.once.log(level, f"{self.url}: a request is refused: {reason}")
        return web.Response(status=status, text=reason)
