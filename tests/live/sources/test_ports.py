"""Locks, silences, replugging and control lines, on real ptys and loopback sockets."""

import asyncio
import contextlib
import ctypes
import os
import socket
import struct
import sys
import threading
from types import SimpleNamespace

import pytest
import serial
from serial import rfc2217

from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from streamgait import Pipeline, StreamgaitError
from streamgait.live.sources import base, streams
from tests.support import json_rows, wait_until, walk

termios = pytest.importorskip("termios")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's ptys and sockets")

LINES = b"".join(d for _, d in Device("d", ENCODERS["text"]).transmissions([walk(seconds=1)[1]]))


async def until(condition):
    return await asyncio.to_thread(wait_until, condition, 30)


@contextlib.asynccontextmanager
async def running(*sources, **options):
    pipeline = Pipeline(*sources, **options)
    pipeline.warm_up()
    task = asyncio.create_task(pipeline.run())
    try:
        yield pipeline, task
    finally:
        pipeline.stop()
        await task


class Cable:
    """A pty behind a symbolic link, so that it keeps its name when it is replugged."""

    def __init__(self, link):
        self.link = link
        self.plug()

    def plug(self, before=lambda name: None):
        self.master, slave = os.openpty()
        name = os.ttyname(slave)
        os.close(slave)
        result = before(name)
        self.link.symlink_to(name)
        return result

    def unplug(self):
        self.link.unlink()
        os.close(self.master)

    async def is_heard_by(self, pipeline):
        counters, before = pipeline.router.counters, pipeline.router.counters.messages
        await until(lambda: os.write(self.master, b"force:1\n") and counters.messages > before)


@pytest.fixture
def cable(tmp_path):
    yield (cable := Cable(tmp_path / "port"))
    cable.unplug()


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        yield listener


def url_of(server, scheme="socket"):
    return f"{scheme}://127.0.0.1:{server.getsockname()[1]}"


async def accept(server):
    return (await asyncio.to_thread(server.accept))[0]


@pytest.fixture
def short_silences(monkeypatch):
    for module in (base, streams):
        monkeypatch.setattr(module, "SILENT_S", 0.3)
    monkeypatch.setattr(streams, "RECONNECT_AFTER_S", 0.6)


async def test_a_port_in_use_is_refused_and_keeps_its_baud_rate(cable, command):
    async with running(cable.link, baud=57_600) as (first, _):
        await cable.is_heard_by(first)
        (row,) = json_rows(command("ports", cable.link, "--baud", 9600)[1])
        assert "in use" in row["sends"]
        with pytest.raises(StreamgaitError, match="in use"):
            await asyncio.wait_for(Pipeline(cable.link).run(), 30)
        assert termios.tcgetattr(cable.master)[4] == termios.B57600
        await cable.is_heard_by(first)
    serial.Serial(str(cable.link), exclusive=True).close()


async def test_a_port_that_is_taken_during_a_replug_is_named_and_waited_for(cable, caplog):
    async with running(cable.link) as (pipeline, _):
        await cable.is_heard_by(pipeline)
        cable.unplug()
        with cable.plug(lambda name: serial.Serial(name, exclusive=True)):
            await until(lambda: "in use" in caplog.text)
        await cable.is_heard_by(pipeline)
    assert caplog.text.count("in use") == 1


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "in use"),
        ("FileNotFoundError(2, 'The system cannot find the file.', None, 2)", "no such port"),
    ],
)
async def test_what_windows_says_is_explained(monkeypatch, error, cause):
    def refuse(port):
        raise serial.SerialException(f"could not open port {port.portstr!r}: {error}")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(StreamgaitError, match=f"COM3: .*{cause}"):
        await Pipeline("COM3").run()


@pytest.mark.parametrize("call", ["tcsetattr", "tcflush"])
async def test_a_termios_error_on_a_replug_is_outlived(cable, monkeypatch, call):
    real, errors = getattr(termios, call), [termios.error(5, "Input/output error")] * 2

    def fail_at_first(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    async with running(cable.link) as (pipeline, task):
        await cable.is_heard_by(pipeline)
        monkeypatch.setattr(termios, call, fail_at_first)
        cable.unplug()
        cable.plug()
        await until(lambda: not errors or task.done())
        assert not task.done()
        await cable.is_heard_by(pipeline)


async def test_a_termios_error_at_the_start_is_one_line(cable, monkeypatch, command):
    def fail(*_):
        raise termios.error(5, "Input/output error")

    monkeypatch.setattr(termios, "tcsetattr", fail)
    assert "Input/output error" in json_rows(command("ports", cable.link)[1])[0]["sends"]
    with pytest.raises(StreamgaitError, match="Input/output error"):
        await Pipeline(cable.link).run()


async def test_a_port_that_falls_silent_is_mentioned(cable, caplog, short_silences):
    async with running(cable.link) as (pipeline, _):
        await until(lambda: "nothing has arrived" in caplog.text)
        assert "--no-dtr --no-rts" in caplog.text
        await cable.is_heard_by(pipeline)
        await until(lambda: caplog.text.count("nothing has arrived") > 1)
    assert caplog.text.count("--no-dtr") == 1 and not pipeline.router.counters.reconnects


async def test_a_socket_that_falls_silent_is_mentioned_and_redialled(
    server, caplog, short_silences
):
    async with running(url_of(server)) as (pipeline, _):
        with await accept(server) as first:
            first.sendall(LINES)
            with await accept(server) as second:
                before = pipeline.router.counters.messages
                second.sendall(LINES)
                await until(lambda: pipeline.router.counters.messages > before)
                assert first.recv(1) == b""
    assert "nothing has arrived" in caplog.text and pipeline.router.counters.reconnects


@pytest.mark.slow
async def test_without_reconnecting_a_socket_may_pause_but_not_vanish(
    server, caplog, short_silences
):
    so_attach_filter, drop_all = 26, ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    async with running(url_of(server), reconnect=False) as (pipeline, task):
        with await accept(server) as peer:
            for pauses in (1, 2, 3):
                before = pipeline.router.counters.messages
                peer.sendall(LINES)
                await until(lambda seen=before: pipeline.router.counters.messages > seen)
                await until(lambda n=pauses: caplog.text.count("nothing has arrived") >= n)
            assert not task.done()
            # From here the peer hears nothing and answers nothing, like a board without power.
            program = struct.pack("HP", 1, ctypes.addressof(drop_all))
            peer.setsockopt(socket.SOL_SOCKET, so_attach_filter, program)
            await until(task.done)


@contextlib.contextmanager
def terminal_server(server):
    """pyserial's RFC 2217 server, on a port whose control lines can be read, unlike a pty's."""
    port = serial.serial_for_url("loop://")
    states = []

    def serve():
        with server.accept()[0] as peer:
            manager = rfc2217.PortManager(port, SimpleNamespace(write=peer.sendall))
            while data := peer.recv(1024):
                list(manager.filter(data))
            states.append((port.dtr, port.rts))

    (thread := threading.Thread(target=serve, daemon=True)).start()
    with port:
        yield states
        thread.join(30)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
async def test_closing_never_sleeps_on_the_event_loop(server, caplog, short_silences, scheme):
    sleepers = []

    def watch(frame, event, function):
        if event == "c_call" and function.__name__ == "sleep":
            sleepers.append(frame.f_code.co_filename)

    with terminal_server(server):
        async with running(url_of(server, scheme)) as (pipeline, task):
            await until(lambda: "nothing has arrived" in caplog.text)
            sys.setprofile(watch)
            try:
                pipeline.stop()
                await task
            finally:
                sys.setprofile(None)
    assert sleepers == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
@pytest.mark.parametrize("lines", [{}, {"dtr": False}, {"rts": False}], ids=str)
async def test_a_pipeline_sets_the_control_lines(server, caplog, short_silences, lines):
    with terminal_server(server) as states:
        async with running(url_of(server, "rfc2217"), **lines):
            await until(lambda: "nothing has arrived" in caplog.text)
    assert states == [(lines.get("dtr", True), lines.get("rts", True))]


@pytest.mark.parametrize(
    ("name", "flag", "expected"),
    [("inspect", "--no-dtr", (False, True)), ("run", "--no-rts", (True, False))],
)
@pytest.mark.slow
def test_the_commands_set_the_control_lines(server, start, name, flag, expected):
    with terminal_server(server) as states:
        server.settimeout(120)
        process = start("streamgait", name, url_of(server, "rfc2217"), flag, "--seconds", 3)
        assert process.finish() != 2
    assert states == [expected]


@pytest.mark.parametrize("rest", ["", ":port", ":70000", ":1?speed=2"])
async def test_a_malformed_socket_address_is_explained(rest):
    with pytest.raises(StreamgaitError, match="write socket://HOST:PORT"):
        await Pipeline(f"socket://127.0.0.1{rest}").run()
