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

from benchmarks import manual
from firmware_sim import cli as simulator
from streamgait.analysis.symmetry import MEASURES
from streamgait.cli.main import build_parser
from streamgait.events import FIELD_NAMES
from streamgait.models import load_model
from streamgait.models.files import BUNDLED
from streamgait.wire import make_decoder
from tests.support import walk, write_csv

ROOT = Path(__file__).parents[2]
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
@pytest.mark.slow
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
            with contextlib.suppress(UnicodeDecodeError, IsADirectoryError):
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
                assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def test_the_events_page_has_every_field_and_alarm_size():
    page = (ROOT / "docs/events.md").read_text("utf-8")
    for kind, names in FIELD_NAMES.items():
        assert f"`{kind}`" in page and ", ".join(f"`{name}`" for name in names[5:]) in page
    sizes = [f"{size:g}" for name, (_, size) in MEASURES.items() if name != "fz3"]
    assert " | ".join(sizes) in page


def test_the_troubleshooting_page_quotes_real_messages():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("streamgait/**/*.py"))
    source = re.sub(r'"\s*\n\s*f?"', "", source)
    page = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    quoted = re.findall(r"^\| `([^`]+)`", page, re.M)
    assert len(quoted) > 20 and [words for words in quoted if words not in source] == []


def test_the_licence_gives_each_models_training_sets():
    credits = (ROOT / "LICENSE").read_text("utf-8").partition("Data credits")[2]
    entries = re.findall(r"^- ([\w, -]+):.*?Terms: .*?Weights: (.*?)\.$", credits, re.S | re.M)
    named = {
        (lab, weights)
        for labs, touched in entries
        for lab in labs.split(", ")
        for weights in re.split(r",\s+", touched)
    }
    for path in BUNDLED.rglob("*.npz"):
        trained_on = load_model(path).training["data"]
        assert trained_on and {(lab, path.stem) for lab in trained_on} <= named


def test_a_benchmark_rewrites_its_own_table_alone(tmp_path):
    page = tmp_path / "page.md"
    other = "<!-- Other -->\n| a |\n| --- |\n| 9 |\n"
    page.write_text(f"<!-- Mine :: ^k -->\n| b | a |\n| --- | --- |\n| 0 | 0 |\n\n{other}")
    rows = [{"a": "kept", "b": "1", "c": "2"}, {"a": "not", "b": "3", "c": "4"}]
    manual.write("Mine", rows, [page])
    assert page.read_text().endswith(f"-->\n| b | a |\n| --- | --- |\n| 1 | kept |\n\n{other}")
    with pytest.raises(SystemExit, match="no column 'b'"):
        manual.write("Mine", [{"a": "kept"}], [page])


def test_every_table_of_figures_is_a_benchmarks_and_filled():
    for page in manual.PAGES:
        tables = re.findall(r"^(.*)\n((?:\|.*\n)+)", page.read_text("utf-8"), re.M)
        assert all(above.startswith("<!--") and rows.count("\n") > 2 for above, rows in tables)
