"""Kernels are compiled for the kinds of device that come, away from the samples."""

import asyncio
import subprocess
import sys
import threading

import pytest

from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from streamgait import Engine, Hints, detect
from streamgait.live import warm_up
from streamgait.live.hub import Hub
from streamgait.live.link import Route
from streamgait.live.preparing import Preparer
from tests.support import assert_same_steps, events_of, json_rows, walk, write_csv


@pytest.mark.slow
def test_an_insole_compiles_only_its_own_and_loses_nothing_meanwhile(tmp_path, monkeypatch):
    path, cache = write_csv(tmp_path / "walk.csv", walk(seconds=900)[1]), tmp_path / "cache"
    monkeypatch.setenv("STREAMGAIT_CACHE", str(cache))

    def run(*arguments):
        command = [sys.executable, "-m", "streamgait", *arguments]
        return subprocess.run(command, input=path.read_bytes(), capture_output=True, check=True)

    first, second = run("run", "-"), run("run", "-")
    assert_same_steps(json_rows(first.stdout), detect(path))
    assert first.stdout == second.stdout
    assert b"compiling" in first.stderr and b"compiling" not in second.stderr
    modules = {own.name.partition(".")[0] for own in cache.rglob("*.nbi")}
    assert modules == {"detector", "ring", "load_histogram", "curves"}
    assert b"compiling" in run("warm-up", "--sensor", "markers").stderr
    write_csv(path, walk("markers")[1])
    assert b"compiling" not in run("run", "-", "--ahead", "50").stderr


@pytest.mark.parametrize("leaves", [False, True])
async def test_a_device_of_a_new_kind_waits_alone(monkeypatch, leaves):
    may_load, load = threading.Event(), warm_up.load
    monkeypatch.setattr(warm_up, "load", lambda *given: may_load.wait() and load(*given))
    hub, events = Hub(Engine, Hints(), preparer=(preparer := Preparer(Engine))), []
    hub.listeners.append(events.extend)
    may_load.set()
    await preparer.prepare(["force"])
    may_load.clear()
    for sensors in ("imu", "force"):
        link = hub.link(sensors, Route(sensors), messages=False)
        for _, data in Device("", ENCODERS["json"]).transmissions([walk(sensors, 12)[1]]):
            hub.process(link, data, 0.0)
        if leaves:
            hub.end(link)
    await asyncio.sleep(0.1)
    assert {event.device for event in events} == {"force"}
    may_load.set()
    await hub.anteroom.emptied()
    assert bool(hub.devices) is not leaves
    hub.finish()
    preparer.close()
    for sensors in ("imu", "force"):
        own = [event for event in events if event.device == sensors]
        assert_same_steps(own, events_of(walk(sensors, 12)[1]))
