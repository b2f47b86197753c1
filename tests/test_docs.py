"""The manual's examples run, and its tables name what the code has."""

import contextlib
import os
import re
import shlex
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
from tests.support import walk, write_csv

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
