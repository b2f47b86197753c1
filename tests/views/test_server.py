from time import monotonic

import aiohttp
import pytest

from streamgait import Engine, Hints
from streamgait.live.router import Router
from streamgait.views.dashboard import MAX_BLOCKS, DashboardFeed, serve_dashboard, token_for
from streamgait.views.state import LiveState
from tests.support import walk


@pytest.fixture
def router():
    return Router(Engine, Hints())


async def status(url, **headers):
    async with aiohttp.ClientSession() as session, session.get(url, headers=headers) as response:
        return response.status


async def test_host_and_origin_are_checked(router):
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        assert await status(url) == await status(url, Origin=url[:-1]) == 200
        assert await status(url, Host="elsewhere.example") == 403
        assert await status(f"{url}feed", Origin="http://elsewhere.example") == 403
        assert await status(f"{url}server.py") == 404


async def test_a_token_guards_page_and_feed(router, monkeypatch):
    assert token_for("127.0.0.1") == token_for("::1") == "" and len(token_for("0.0.0.0")) > 20
    monkeypatch.setenv("STREAMGAIT_WEB_TOKEN", "secret")
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        bare = url.partition("?")[0]
        assert await status(url) == 200
        assert (
            await status(bare)
            == await status(f"{bare}?token=wrong")
            == await status(f"{bare}feed")
            == 403
        )


async def test_a_stalled_browser_costs_a_bounded_buffer_and_then_sees_the_present(router):
    feed, (_, block) = DashboardFeed(router, LiveState(router)), walk()
    device = router.device("anna")
    async with serve_dashboard(feed, "127.0.0.1", 0) as url, aiohttp.ClientSession() as session:
        socket = await session.ws_connect(f"{url}feed")
        await socket.send_str("anna")
        await socket.receive_json()
        for row in range(0, len(block), 2):
            device.take_block(block[row : row + 2], monotonic())
        assert len(feed.viewers[0].blocks) == MAX_BLOCKS
        await socket.send_str("anna")
        update = await socket.receive_json()
    assert update["signals"][0]["times"][-1] == 29.99 and update["walk"]["strides"][-1][1] > 29


@pytest.mark.parametrize("token", ["a+b/c==", "a&b#c", "50%25 off", "schlüssel?"])
async def test_the_printed_address_opens_page_and_feed_with_any_token(router, monkeypatch, token):
    monkeypatch.setenv("STREAMGAIT_WEB_TOKEN", token)
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        assert await status(url) == 200 and await status(f"{url}x") == 403
        assert await has_feed(url.replace("/?", "/feed?"))


async def test_a_token_with_a_plus_may_be_pasted_as_it_is(router, monkeypatch):
    monkeypatch.setenv("STREAMGAIT_WEB_TOKEN", "a+b")
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        assert await status(f"{url.partition('?')[0]}?token=a+b") == 200


async def has_feed(url, **headers):
    async with aiohttp.ClientSession() as session:
        try:
            socket = await session.ws_connect(url, headers=headers)
        except aiohttp.WSServerHandshakeError:
            return False
        await socket.send_str("")
        return bool(await socket.receive_json())


PUBLIC = {"Origin": "https://gait.example:8443"}
PROXIES = {"rewritten": {}, "without its port": {"Host": "gait.example"}}


@pytest.mark.parametrize("host", PROXIES)
async def test_with_a_token_a_proxy_may_send_any_host(router, monkeypatch, caplog, host):
    monkeypatch.setenv("STREAMGAIT_WEB_TOKEN", "secret")
    headers = PUBLIC | PROXIES[host]
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        bare = url.partition("?")[0]
        assert await status(url, **headers) == await status(f"{bare}page.js", **headers) == 200
        assert await has_feed(f"{bare}feed?token=secret", **headers)
        assert not await has_feed(f"{bare}feed?token=wrong", **headers)
    assert "refused a request" not in caplog.text


@pytest.mark.parametrize("host", PROXIES)
async def test_without_a_token_a_proxy_is_refused_with_the_remedy(router, caplog, host):
    async with serve_dashboard(DashboardFeed(router, LiveState(router)), "127.0.0.1", 0) as url:
        for _ in range(2):
            assert not await has_feed(f"{url}feed", **PUBLIC, **PROXIES[host])
    assert caplog.text.count("set STREAMGAIT_WEB_TOKEN") == 1
