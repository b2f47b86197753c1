from time import monotonic

import aiohttp
import pytest

from streamgait import Engine, Hints
from streamgait.live.hub import Hub
from streamgait.views.dashboard.feed import MOST_BLOCKS, Feed
from streamgait.views.dashboard.server import serve_dashboard, token_for
from streamgait.views.state import Board
from tests.support import walk


@pytest.fixture
def hub():
    return Hub(Engine, Hints())


async def status(url, **headers):
    async with aiohttp.ClientSession() as session, session.get(url, headers=headers) as response:
        return response.status


async def test_host_and_origin_are_checked(hub):
    async with serve_dashboard(Feed(hub, Board(hub)), "127.0.0.1", 0) as url:
        assert await status(url) == await status(url, Origin=url[:-1]) == 200
        assert await status(url, Host="elsewhere.example") == 403
        assert await status(f"{url}feed", Origin="http://elsewhere.example") == 403
        assert await status(f"{url}server.py") == 404


async def test_a_token_guards_page_and_feed(hub, monkeypatch):
    assert token_for("127.0.0.1") == token_for("::1") == "" and len(token_for("0.0.0.0")) > 20
    monkeypatch.setenv("STREAMGAIT_WEB_TOKEN", "secret")
    async with serve_dashboard(Feed(hub, Board(hub)), "127.0.0.1", 0) as url:
        bare = url.partition("?")[0]
        assert await status(url) == 200
        assert (
            await status(bare)
            == await status(f"{bare}?token=wrong")
            == await status(f"{bare}feed")
            == 403
        )


async def test_a_stalled_browser_costs_a_bounded_buffer_and_then_sees_the_present(hub):
    feed, (_, block) = Feed(hub, Board(hub)), walk()
    device = hub.device("anna")
    async with serve_dashboard(feed, "127.0.0.1", 0) as url, aiohttp.ClientSession() as session:
        socket = await session.ws_connect(f"{url}feed")
        await socket.send_str("anna")
        await socket.receive_json()
        for row in range(0, len(block), 2):
            hub.push(device, block[row : row + 2], monotonic())
        assert len(feed.viewers[0].blocks) == MOST_BLOCKS
        await socket.send_str("anna")
        picture = await socket.receive_json()
    assert picture["signals"][0]["times"][-1] == 29.99 and picture["walk"]["strides"][-1][1] > 29
