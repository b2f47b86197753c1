"""The manual's examples run, and its tables name what the code has."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from firmware_sim import cli as simulator
from streamgait.analysis.symmetry import MEASURES
from streamgait.cli.main import build_parser
from streamgait.events import FIELD_NAMES
from streamgait.wire import make_decoder
from tests.support import json_rows, share_found, walk, write_csv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language):
    pattern = rf"^ *```{language}\n(.*?)^ *```"
    return [
        pytest.param(textwrap.dedent(code), id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(re.findall(pattern, page.read_text("utf-8"), re.S | re.M))
    ]


@pytest.fixture(autouse=True)
def beside_a_walk(tmp_path, monkeypatch):
    write_csv(tmp_path / "walk.csv", walk(seconds=45)[1])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("code", examples("sh"))
def test_commands_run(code):
    result = subprocess.run(["sh", "-ec", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("code", examples("bash"))
def test_commands_that_need_hardware_or_data_at_least_parse(code):
    parsers = {"streamgait": build_parser(), "firmware-sim": simulator.build_parser()}
    for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
        assert program.startswith("python") or not parsers[program].parse_known_args(arguments)[1]


@pytest.mark.parametrize("code", examples("json"))
def test_json_examples_decode(code):
    assert all(make_decoder().message(line.encode()) for line in code.splitlines())


ARDUINO = """
#include <cstdint>
#include <cstring>
#include <iostream>
const int A0 = 0;
unsigned long clock_us = 0;
unsigned long micros() { return clock_us; }
int analogRead(int) { int value = 0; std::cin >> value; return value; }
struct {
  void begin(long) {}
  template <class T> void print(T value) { std::cout << value; }
  template <class T> void println(T value) { std::cout << value << "\\r\\n"; }
  void write(uint8_t byte) { std::cout.put(byte); }
  void write(const uint8_t *bytes, size_t count) { std::cout.write((const char *)bytes, count); }
} Serial;
"""
MAINS = {
    "void loop": "setup(); for (; clock_us < 20000000; clock_us += 100) loop();",
    "void sendFrame": """for (uint32_t us = 0; us < 20000000; us += 20000) {
        int16_t four[4]; for (auto &one : four) one = analogRead(A0); sendFrame(us, four); }""",
}


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.parametrize("code", examples("cpp"))
def test_the_firmware_examples_give_events(code):
    (main,) = (body for mark, body in MAINS.items() if mark in code)
    Path("sketch.cpp").write_text(f"{ARDUINO}{code}int main() {{ {main} }}")
    subprocess.run(["g++", "-o", "sketch", "sketch.cpp"], check=True)
    walker, block = walk(seconds=20, rate_hz=200)
    readings = "\n".join(str(round(value) + 20) for value in block.values[:, 0])
    output = subprocess.check_output(
        "./sketch | streamgait run -", shell=True, input=readings, text=True
    )
    strikes_s = [row["time_s"] for row in json_rows(output) if row["type"] == "heel_strike"]
    assert share_found(walker.steps("left", 19.8).strikes_s[1:], strikes_s, 0.02) == 1


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
            with contextlib.suppress(UnicodeDecodeError):
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
                assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def test_the_events_page_has_every_field_and_alarm_size():
    page = (ROOT / "docs/events.md").read_text("utf-8")
    for kind, names in FIELD_NAMES.items():
        assert f"`{kind}`" in page and ", ".join(f"`{name}`" for name in names[5:]) in page
    sizes = [f"{size:g}" for name, (_, size) in MEASURES.items() if name != "fz3"]
    assert " | ".join(sizes) in page
