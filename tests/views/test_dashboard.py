import re
import signal

import pytest
from playwright.sync_api import expect

from tests.support import free_port, wait_until, walk, write_csv

HTML_NAME = "<img src=x onerror=alert(1)>"
COUNT_BEEPS = """() => {
  window.beeps = 0;
  const start = OscillatorNode.prototype.start;
  OscillatorNode.prototype.start = function () { window.beeps++; start.call(this); };
}"""
BLUE_PIXELS = """id => {
  const canvas = document.querySelector(`#${id} canvas`);
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return data.filter((red, at) => at % 4 === 0 && red === 0 && data[at + 2] === 178).length;
}"""


@pytest.mark.slow
def test_a_live_stream_in_a_real_browser(page, start, tmp_path):
    anna = write_csv(tmp_path / "anna.csv", walk("markers", 400)[1])
    _, faulty = walk(seconds=400)
    faulty.values[300:400, 0] = float("nan")
    port = free_port()
    arguments = (
        "run",
        anna,
        write_csv(tmp_path / f"{HTML_NAME}.csv", faulty),
        "--web",
        port,
        "--speed",
        2,
    )
    run = start("streamgait", *arguments)
    page.goto(run.said("dashboard at").split()[-1])
    page.get_by_role("button", name="anna").click()
    expect(page.locator("#stride-now")).to_contain_text("steps a minute")
    expect(page.locator("#clearance-card")).to_be_visible()
    expect(page.locator("#symmetry")).to_contain_text("toe clearance")
    expect(page.get_by_role("button", name="anna")).to_contain_text(
        re.compile(r"[1-9]\d+ Hz · 0 gaps")
    )
    assert all(
        page.evaluate(BLUE_PIXELS, chart) > 50 for chart in ("signal", "strides", "clearance")
    )

    page.evaluate(COUNT_BEEPS)
    page.select_option("#sound", "strike")
    wait_until(lambda: page.evaluate("window.beeps") >= 3)

    page.get_by_role("button", name=HTML_NAME).click()
    expect(page.locator("#name")).to_have_text(HTML_NAME)
    expect(page.locator("#notices")).to_contain_text("left foot: no samples for 1.01 s")
    expect(page.locator("#clearance-card")).to_be_hidden()
    assert page.locator("img").count() == 0 and page.errors == []

    assert run.finish(signal.SIGINT) == 0
    expect(page.locator("#status")).to_contain_text("connection lost")
    start("streamgait", *arguments)
    expect(page.locator("#status")).to_have_text("live")
    expect(page.locator("#name")).to_have_text(HTML_NAME)
    expect(page.locator("#stride-now")).to_contain_text("steps a minute")
    # The browser itself logs each attempt that finds the server down.
    assert [error for error in page.errors if "WebSocket connection" not in error] == []
    assert all(url.startswith(f"http://127.0.0.1:{port}/") for url in page.fetched)


@pytest.mark.slow
def test_a_device_without_steps_shows_its_columns_and_the_reason(page, start):
    device = start(
        "firmware_sim", "--to", "tcp://127.0.0.1:0", "--wire", "sentences", "--sensors", "imu"
    )
    run = start("streamgait", "run", device.first_line(), "--model", "insole", "--web", 0)
    page.goto(run.said("dashboard at").split()[-1])
    expect(page.locator("#notices .problem")).to_contain_text("the model insole needs force")
    expect(page.locator("#raw tr")).to_have_count(7)
    row = page.locator("#raw tr", has_text="Gyro Y")
    expect(row.locator("path")).to_have_attribute("d", re.compile(r"^M0 [\d.]+(L\d+ [\d.]+){200}"))
    assert run.finish(signal.SIGINT) == 0 and "".join(run.err).count("needs force") == 1
    assert [error for error in page.errors if "WebSocket connection" not in error] == []


@pytest.mark.slow
def test_the_demo_shows_the_phase_and_the_forecasts(page, start):
    page.goto(start("streamgait", "demo", "--web", 0).said("dashboard at").split()[-1])
    expect(page.locator(".dial.left small")).to_contain_text(re.compile(r"forecast \d+ ms ahead"))
    seen = set()
    wait_until(lambda: seen.add(page.locator(".dial.right output").inner_text()) or len(seen) > 5)
    assert all(text.endswith("%") for text in seen - {"not walking"})
    expect(page.locator(".dial.foot")).to_be_hidden()
    assert page.errors == []
