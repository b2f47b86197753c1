"""Sources that listen, over real sockets on loopback."""

import asyncio
import http.client
import json
import signal
import socket
import time
from urllib.parse import urlsplit

import numpy as np
import pytest

from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from streamgait import Pipeline, detect
from tests.support import (
    assert_same_steps,
    events_of,
    free_port,
    only,
    share_found,
    times,
    wait_until,
    walk,
)


def listener(start, source, *arguments, **options):
    run = start("streamgait", "run", source, *arguments, **options)
    return run, run.said("listening on").split()[-1]


def play(start, url, *arguments):
    target = url.replace("tcp:", "tcp+connect:")
    assert (device := start("firmware_sim", "--to", target, *arguments)).finish() == 0, device.err


def stopped(run):
    """The events of a run, once no more are arriving."""
    count = -1
    while count < (count := len(run.out)):
        time.sleep(1)
    assert run.finish(signal.SIGINT) == 0, run.err
    return run.events


def messages(wire="json", seconds=12, seed=0):
    block = walk(seconds=seconds, seed=seed)[1]
    return [data for _, data in Device("d", ENCODERS[wire], 0.2).transmissions([block])]


def address(url):
    return urlsplit(url).hostname, urlsplit(url).port


def by_device(events):
    return {
        name: [e for e in events if e["device"] == name] for name in {e["device"] for e in events}
    }


@pytest.mark.parametrize(
    ("scheme", "wire", "speed"),
    [("udp", "binary", 40), ("udp", "osc", 20), ("tcp", "text", 0), ("http", "json", 0)],
)
@pytest.mark.slow
def test_control1_gives_the_events_of_detect(data, start, scheme, wire, speed):
    run, url = listener(start, f"{scheme}://127.0.0.1:0")
    record = data / "gaitndd/control1.hea"
    play(start, url, record, "--wire", wire, "--speed", speed, "--packet-ms", 200)
    assert_same_steps(stopped(run), detect(record))
    # The sender is started last, which on a busy machine takes long enough for this message.
    assert not [line for line in run.complaints if "nothing has arrived" not in line]


@pytest.mark.slow
def test_lost_and_reordered_datagrams_give_gaps_and_no_invented_stride(data, start):
    run, url = listener(start, "udp://:0")
    record, faults = data / "gaitndd/control1.hea", ("--loss", 0.01, "--reorder", 0.05)
    play(start, url, record, "--wire", "binary", "--speed", 40, "--packet-ms", 100, *faults)
    events, true = stopped(run), only(detect(record), "stride")
    gaps = [(e["time_s"], e["detected_s"]) for e in events if e["type"] == "gap"]
    strides = [e for e in events if e["type"] == "stride"]
    assert len(gaps) > 20 and len(strides) > 0.7 * len(true)
    for stride in strides:
        end_s, start_s = stride["time_s"], stride["time_s"] - stride["stride_s"]
        twin = min(
            (e for e in true if e.side == stride["side"]), key=lambda e: abs(e.time_s - end_s)
        )
        assert (end_s, stride["stride_s"]) == pytest.approx((twin.time_s, twin.stride_s), abs=0.05)
        assert not any(start_s < from_s and to_s < end_s for from_s, to_s in gaps)


@pytest.mark.parametrize("scheme", ["udp", "tcp", "http"])
@pytest.mark.slow
def test_each_sender_is_a_device_up_to_the_limit(start, scheme):
    run, url = listener(start, f"{scheme}://0", "--max-devices", 2)
    play(
        start, url, "--devices", 3, "--seconds", 12, "--speed", 6, "--packet-ms", 100, "--rate", 100
    )
    devices = by_device(stopped(run))
    assert len(devices) >= 2 and run.said("--max-devices")
    whole = [own for own in devices.values() if own[0]["time_s"] < 2 < 10 < own[-2]["time_s"]]
    assert len(whole) == 2 and whole[0][5]["time_s"] != whole[1][5]["time_s"]


@pytest.mark.parametrize("wire", ["sensor-logger", "phyphox"])
@pytest.mark.slow
def test_a_phone_needs_no_broker(start, wire):
    run, url = listener(start, "http://127.0.0.1:0", "--clock", "device")
    path = "data" if wire == "sensor-logger" else "anna"
    options = "--name", "anna", "--seconds", 20, "--speed", 0, "--packet-ms", 1000
    play(start, url + path, "--wire", wire, *options)
    strikes = [e for e in stopped(run) if e["type"] == "heel_strike"]
    expected_s = times(events_of(walk("imu", 20)[1]))
    assert share_found(expected_s, [e["time_s"] for e in strikes], 0.005) == 1
    epoch_s = 1_767_225_600 * (wire == "sensor-logger")
    assert {(e["device"], round(e["clock_s"] - e["time_s"], 4)) for e in strikes} == {
        ("anna", epoch_s)
    }


def post(url, path, body, **headers):
    connection = http.client.HTTPConnection(*address(url))
    connection.request("POST", path, body, headers)
    return connection.getresponse().status


def test_pushes_need_their_token_and_keep_to_the_size(start):
    run, url = listener(start, "http://127.0.0.1:0", env={"STREAMGAIT_HTTP_TOKEN": "se cret"})
    first = messages()[0]
    assert url.endswith("/?token=se%20cret")
    assert post(url, "/anna", first) == post(url, "/anna?token=other", first) == 403
    assert post(url, "/anna?token=se%20cret", first) == 200
    assert post(url, "/anna", first, Authorization="Bearer se cret") == 200
    assert post(url, "/anna?token=se%20cret", b" " * (2**20 + 1)) == 413
    assert run.said("lacks the token") and run.said("push more often")


def test_a_web_page_cannot_push_and_any_other_address_gets_a_token(start):
    from streamgait.live.access import token_for

    _, url = listener(start, "http://127.0.0.1:0")
    assert post(url, "/anna", b"{}", Origin="http://page.test") == 403
    assert post(url, "/anna", b"{}") == 200
    assert len(token_for("0.0.0.0", "STREAMGAIT_HTTP_TOKEN")) > 20


def test_a_closed_connection_ends_its_device_at_once(start):
    run, url = listener(start, "tcp://127.0.0.1:0")
    with socket.create_connection(address(url)) as connection:
        connection.sendall(b"".join(messages("text")))
    wait_until(lambda: any(e["type"] == "bout" for e in run.events))
    assert_same_steps(run.events, events_of(walk(seconds=12)[1]))


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
@pytest.mark.slow
def test_a_named_sender_that_returns_from_another_port_is_the_same_walker(start, kind):
    run, url = listener(start, f"anna={'tcp' if kind == socket.SOCK_STREAM else 'udp'}://:0")
    sent = messages(seconds=30)
    for part in (sent[:70], sent[80:]):
        with socket.socket(type=kind) as own:
            own.connect(address(url))
            for message in part:
                own.sendall(message)
                time.sleep(0.005)
        time.sleep(2)
    events = stopped(run)
    assert {e["device"] for e in events} == {"anna"} and events[-2]["time_s"] > 28
    assert [round(e["duration_s"]) for e in events if e["type"] == "gap"] == [2, 2]


@pytest.mark.parametrize("by", ["port", "host"])
@pytest.mark.slow
def test_a_sender_that_changes_its_port_each_time_is_told_how_to_be_one_device(start, by):
    run, url = listener(start, f"udp://127.0.0.1:0?by={by}")
    for message in messages():
        with socket.socket(type=socket.SOCK_DGRAM) as own:
            own.sendto(message, address(url))
        time.sleep(0.03)
    if by == "port":
        assert run.said("?by=host")
    else:
        assert_same_steps(stopped(run), events_of(walk(seconds=12)[1]))


@pytest.mark.slow
def test_silence_and_a_port_in_use_are_explained(start):
    run, url = listener(start, "udp://127.0.0.1:0")
    second = start("streamgait", "run", url)
    assert second.finish() == 1 and second.said("the port is in use")
    assert f"udp://0.0.0.0:{address(url)[1]}" in run.said("nothing has arrived")


@pytest.mark.slow
def test_utc_is_when_the_samples_were_taken_also_for_those_that_were_held(start):
    run, url = listener(start, "udp://127.0.0.1:0", "--clock", "utc")
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        zero_s = time.time()
        for message in messages(seconds=5):
            time.sleep(max(zero_s + json.loads(message)["time"][-1] - time.time(), 0))
            own.sendto(message, address(url))
    zeros_s = np.array([e["clock_s"] - e["time_s"] for e in stopped(run)])
    assert len(zeros_s) > 15 and (zeros_s > zero_s - 0.001).all() and (zeros_s < zero_s + 0.5).all()


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ("udp://localhost", "udp://HOST:PORT"),
        ("tcp://127.0.0.1:70000", "up to 65535"),
        ("udp://:9?by=name", "by=host"),
        ("http://127.0.0.1:9/walk.csv", "fetches no file"),
        ("ftp://127.0.0.1", "ble://NAME, udp://HOST:PORT"),
        ("lsl://", "lsl://NAME"),
        ("ble://", "streamgait ports"),
        ("ble://shoe?char=zz", "write a UUID"),
    ],
)
def test_mistakes_name_their_remedy(command, tmp_path, source, remedy):
    status, _, messages = command("run", source, "--to", tmp_path / "events.csv")
    assert status == 2 and remedy in messages


async def test_an_error_in_a_listener_ends_the_run_and_is_not_swallowed():
    pipeline = Pipeline(f"udp://127.0.0.1:{(port := free_port())}")
    pipeline.router.listeners.append(lambda events: 1 / 0)
    running = asyncio.create_task(pipeline.run())
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        for message in messages(seconds=600):
            own.sendto(message, ("127.0.0.1", port))
            if (await asyncio.wait([running], timeout=0.04))[0]:
                break
    assert isinstance(running.exception(), ZeroDivisionError)
