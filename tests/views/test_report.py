from time import monotonic

import pytest
from rich.console import Console

from streamgait import Block, Engine, Hints
from streamgait.live.router import Router
from streamgait.views.state import LiveState
from streamgait.views.terminal import render
from tests.support import walk, write_csv


@pytest.mark.parametrize(
    ("sensor", "model", "clearance", "curves"),
    [
        ("force", "insole", False, True),
        ("imu", "imu", True, False),
        ("markers", "markers", True, False),
    ],
)
@pytest.mark.slow
def test_a_report_shows_what_the_sensor_supports(
    page, command, tmp_path, sensor, model, clearance, curves
):
    path = write_csv(tmp_path / "<b>&anna.csv", walk(sensor)[1])
    assert command("report", path, "-o", tmp_path / "walk.html")[0] == 0
    page.set_viewport_size({"width": 380, "height": 800})
    page.goto((tmp_path / "walk.html").as_uri())
    text = page.locator("body").inner_text()
    assert page.locator("h1").inner_text() == "Gait report: <b>&anna"
    assert ("Toe clearance" in text, "Mean force through stance" in text) == (clearance, curves)
    assert f"{model}: " in text and "held out of training" in text and "stance time" in text
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.errors == [] and all(url.startswith(("file:", "data:")) for url in page.fetched)


def test_a_report_without_walking(command, tmp_path):
    _, block = walk()
    path = write_csv(tmp_path / "still.csv", Block(block.channels, 0 * block.values, block.times_s))
    assert command("report", path, "-o", tmp_path / "walk.html")[0] == 0
    text = (tmp_path / "walk.html").read_text(encoding="utf-8")
    assert "No whole stride" in text and "does not change" in text


def test_the_terminal_view_keeps_names_as_text():
    router = Router(Engine, Hints())
    live_state, console = LiveState(router), Console(width=80, record=True)
    router.device("[red]anna\x1b[2J").take_block(walk("markers")[1], monotonic())
    console.print(render(live_state))
    text = console.export_text()
    assert r"[red]anna\x1b[2J" in text and "next five" in text and "left minus right" in text
