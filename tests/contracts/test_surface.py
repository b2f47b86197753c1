"""What programs and stored files rely on. Entries may be added, and never changed."""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import streamgait
from firmware_sim import cli as simulator
from streamgait.cli.main import build_parser
from streamgait.events import FIELD_NAMES
from streamgait.live.mqtt.sink import events_topic
from streamgait.live.mqtt.source import DEFAULT_FILTER
from streamgait.models import bundled_models
from streamgait.wire import DECODERS
from tests.support import assert_same_steps, events_of, only, share_found, times, walk

FIXTURES = Path(__file__).parents[1] / "fixtures"


def signature(function):
    """Parameter names in order, with `*` before those that only take a keyword."""
    parameters = inspect.signature(function).parameters.values()
    return ["*" * (p.kind is p.KEYWORD_ONLY) + p.name for p in parameters]


def flags(parser):
    return sorted(flag for action in parser._actions for flag in action.option_strings)


def surface():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    api = {}
    for name in streamgait.__all__:
        value = getattr(streamgait, name)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            api[name] = signature(value)
        for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
            if member[0] != "_" and (inspect.isfunction(method) or inspect.ismethod(method)):
                api[f"{name}.{member}"] = signature(method)
    return {
        "in order": {
            **api,
            **{f"event {kind}": list(names) for kind, names in FIELD_NAMES.items()},
        },
        "in any order": {
            "names": streamgait.__all__,
            **{f"streamgait {name}": flags(parser) for name, parser in commands.choices.items()},
            "firmware-sim": flags(simulator.build_parser()),
            "models": bundled_models(),
            "wire formats": sorted(DECODERS),
            "topics": [DEFAULT_FILTER, events_topic("anna")],
        },
    }


def test_the_public_surface_only_grows():
    promised, now = json.loads((FIXTURES / "surface.json").read_text()), surface()
    for name, entries in promised["in order"].items():
        positional = [entry for entry in entries if entry[0] != "*"]
        assert now["in order"][name][: len(positional)] == positional, name
        assert set(entries) <= set(now["in order"][name]), name
    for name, entries in promised["in any order"].items():
        assert set(entries) <= set(now["in any order"][name]), name


def test_each_public_name_stays_importable_from_its_module():
    modules = json.loads((FIXTURES / "surface.json").read_text())["modules"]
    assert set(modules) == set(streamgait.__all__)
    for name, module in modules.items():
        assert getattr(import_module(module), name) is getattr(streamgait, name)
    assert import_module("streamgait.training.symmetry").score_now  # The manual names it.


@pytest.mark.parametrize("method", ["pant2014", "insole"])
def test_a_model_of_format_1_opens_and_detects(method):
    walker, block = walk(seed=9)
    found_s = times(events_of(block, model=FIXTURES / f"{method}-v1.npz"))
    assert share_found(walker.steps("left", 28).strikes_s[1:], found_s, 0.03) == 1


def test_an_imu_model_of_the_first_method_gives_what_it_gave():
    expected = json.loads((FIXTURES / "imu-v1-events.json").read_text())
    events = events_of(walk("imu", 12, seed=9)[1], model=FIXTURES / "imu-v1.npz")
    found = [[e.time_s, e.detected_s, e.confidence] for e in events if hasattr(e, "confidence")]
    # The release missed a strike in the swing that a stream begins with.
    found, expected = ([row for row in rows if row[0] > 1.5] for rows in (found, expected))
    assert len(found) > 35 and np.array(found) == pytest.approx(np.array(expected), abs=2e-3)


def test_a_recording_of_format_1_opens_whole():
    recording = streamgait.open_recording(FIXTURES / "recording-v1.sgr")
    block, expected = streamgait.Block.join(list(recording.blocks())), walk(seconds=8)[1]
    assert block.channels == ("left_force [N]", "right_force [N]")
    assert block.values == pytest.approx(expected.values)
    assert_same_steps(streamgait.detect(recording.path), events_of(expected))


def test_a_baseline_of_format_1_opens_and_compares():
    baseline = streamgait.Baseline.load(FIXTURES / "baseline-v1.json")
    assert set(baseline.measures) == {"stance", "swing", "step", "fz1", "fz3", "valley", "mtc"}
    _, block = walk()
    analysis = streamgait.Analysis(baseline=baseline)
    assert not only(events_of(block, analysis=analysis), "symmetry_change")
    block.values[:, 0] *= 0.85
    assert only(events_of(block, analysis=analysis), "symmetry_change", "left")
