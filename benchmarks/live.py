"""Latency over a real pty, UDP, liblsl and mosquitto, beside a bare echo.

Latency runs from the write of the deciding sample to the event's arrival, so the model's own
delay is not in it. The driver, the broker and streamgait share the machine.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tty
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
import orjson
import psutil

from benchmarks import driver
from benchmarks.common import Setting, table
from benchmarks.echo import LSL_ZERO_S
from benchmarks.processes import ECHO, RUN, free_port, listening, mosquitto
from streamgait import Pipeline
from streamgait.live.addresses import host_and_port
from streamgait.live.lsl import load_pylsl

JOINING_S, SETTLED_S = 15.0, 30.0
"""A device costs more until its polarity is confirmed, which takes 20 strides."""
Row = dict[str, Any]
Viewer = Callable[[int], AbstractContextManager[object]]


def run(_: Setting) -> None:
    Pipeline("-").warm_up()  # Else the first row would time the compiler.
    with mosquitto() as port:
        url, web = f"mqtt://127.0.0.1:{port}", free_port()
        both_ways = [*RUN, url, "--to", url]
        with_web = [*both_ways, "--web", str(web)]

        def mqtt(
            title: str, command: Sequence[str], devices: int, viewer: Viewer = nullcontext
        ) -> Row:
            return {
                "path": title,
                **over_mqtt(command, port, devices, 0.04, viewer=lambda: viewer(web)),
            }

        table(
            "Latency: two feet at 300 Hz",
            [
                {
                    "path": "pty to stdout, 1 device: echo",
                    **_over_pty(lambda name: [*ECHO, "serial", name]),
                },
                {"path": "pty to stdout, 1 device", **_over_pty(lambda name: [*RUN, f"0={name}"])},
                *network_rows(),
                mqtt("MQTT both ways, 1 device: echo", [*ECHO, "mqtt", url], 1),
                mqtt("MQTT both ways, 1 device", both_ways, 1),
                mqtt("the same without symmetry", [*both_ways, "--no-symmetry"], 1),
                mqtt("the same with the page open", with_web, 1, _browser),
                mqtt("the same with a client that never reads", with_web, 1, _deaf_client),
                mqtt("MQTT both ways, 200 devices: echo", [*ECHO, "mqtt", url], 200),
                mqtt("MQTT both ways, 200 devices", both_ways, 200),
                mqtt("the same without symmetry", [*both_ways, "--no-symmetry"], 200),
                mqtt("the same with a client that never reads", with_web, 200, _deaf_client),
            ],
        )
        rates = {
            "aiomqtt, discarding": [*ECHO, "aiomqtt", url],
            "gmqtt, discarding": [*ECHO, "discard", url],
            "streamgait, events to standard output": [*RUN, url],
        }
        table(
            "Messages for each second of processor time: 200 devices, 40 ms packets",
            (
                {
                    "subscriber": name,
                    "messages": over_mqtt(command, port, 200, 0.04, stdout=True)[
                        "messages a CPU second"
                    ],
                }
                for name, command in rates.items()
            ),
        )


def summary(latencies_ms: Any, lost: int) -> Row:
    sizes = (
        np.percentile(latencies_ms, [50, 99, 100]).round(2).tolist()
        if len(latencies_ms)
        else [None] * 3
    )
    return {
        "events": len(latencies_ms),
        "lost": lost,
        **dict(zip(("p50 ms", "p99 ms", "max ms"), sizes, strict=True)),
    }


def _expected(command: Sequence[str], scripts: Sequence[driver.Script]) -> int:
    return sum(own.deciding if command[0] == ECHO[0] else own.events for own in scripts)


def _over_pty(command: Callable[[str], list[str]]) -> Row:
    """A line a sample, at four times real time, so that there are events enough for a p99."""
    master, slave = os.openpty()
    tty.setraw(slave)
    scripts, arguments = [driver.script(0, 100, 1 / 300)], command(os.ttyname(slave))
    with listening(arguments, wait_s=4) as process:
        send = driver.writer(scripts, lambda _, line: line + b"\n", master)
        latencies_ms, answers = driver.drive(scripts, 1 / 1200, send, process.stdout.fileno())
    os.close(master)
    os.close(slave)
    return summary(latencies_ms, _expected(arguments, scripts) - answers)


def network_rows() -> Iterator[Row]:
    """40 ms packets, at eight times real time."""
    scripts, url = [driver.script(0, 240, 0.04)], f"udp://127.0.0.1:{free_port()}"
    for name, source, sender in (("UDP", url, _udp), ("LSL", "lsl://benchmark", _lsl)):
        for title, command in (
            (": echo", [*ECHO, name.lower(), source]),
            ("", [*RUN, f"0={source}"]),
        ):
            with sender(source, scripts[0].messages) as send, listening(command) as process:
                latencies_ms, answers = driver.drive(scripts, 0.005, send, process.stdout.fileno())
            lost = _expected(command, scripts) - answers
            yield {"path": f"{name} to stdout, 1 device{title}", **summary(latencies_ms, lost)}


@contextmanager
def _udp(url: str, messages: list[bytes]) -> Iterator[driver.Send]:
    def send(first: int, stop: int) -> None:
        for message in messages[first:stop]:
            own.sendto(message, address)

    with socket.socket(type=socket.SOCK_DGRAM) as own:
        address = host_and_port(url)
        yield send


@contextmanager
def _lsl(url: str, messages: list[bytes]) -> Iterator[driver.Send]:
    """A third channel marks, for the echo, the first sample of each chunk that decides an event."""
    lsl, chunks = load_pylsl(), []
    info = lsl.StreamInfo(url.partition("://")[2], "MoCap", 3, 300, "double64", "benchmark")
    info.set_channel_labels(["left_force", "right_force", "mark"])
    for message in messages:
        times_s, *forces = np.array(list(orjson.loads(message).values()))
        marks = (times_s == times_s[0]) * message.endswith(b" ")
        chunks.append((np.column_stack([*forces, marks]), (times_s + LSL_ZERO_S).tolist()))

    def send(first: int, stop: int) -> None:
        for chunk in chunks[first:stop]:
            outlets[0].push_chunk(*chunk)

    outlets = [lsl.StreamOutlet(info)]
    yield send
    outlets.clear()


def over_mqtt(
    command: Sequence[str],
    port: int,
    devices: int,
    packet_s: float,
    stdout: bool = False,
    viewer: Callable[[], AbstractContextManager[object]] = nullcontext,
    seconds: float = 15,
    python: str = sys.executable,
) -> Row:
    """With events to `stdout`, the row has the costs too."""
    speed, seconds = (8, 120) if devices == 1 else (1, seconds)
    scripts = [
        driver.script(n % driver.DISTINCT_WALKS, seconds, packet_s, "--no-symmetry" not in command)
        for n in range(devices)
    ]
    with listening(command, python=python) as process, viewer(), driver.connect(port) as connection:
        psutil.cpu_times_percent()
        before_s, before_bytes = sum(process.cpu_times()[:2]), process.memory_info().rss
        back = (process.stdout if stdout else connection).fileno()
        send = driver.writer(scripts, driver.publish, connection.fileno())
        spent_by_s = _cpu_at(process, [at_s for at_s in (JOINING_S, SETTLED_S) if at_s < seconds])
        latencies_ms, answers = driver.drive(scripts, packet_s / speed, send, back)
        spent_s, grown = (
            sum(process.cpu_times()[:2]) - before_s,
            process.memory_info().rss - before_bytes,
        )
    row = summary(latencies_ms, _expected(command, scripts) - answers)
    row["host steal %"] = getattr(psutil.cpu_times_percent(), "steal", None)
    if stdout:
        row["CPU %"] = round(100 * spent_s / seconds)
        row["messages a CPU second"] = devices * seconds / packet_s / spent_s
        if SETTLED_S in spent_by_s:
            joining_s, settled_s = (
                spent_by_s[JOINING_S] - before_s,
                before_s + spent_s - spent_by_s[SETTLED_S],
            )
            row["in their first 15 s"] = devices * JOINING_S / packet_s / joining_s
            row["when settled"] = devices * (seconds - SETTLED_S) / packet_s / settled_s
        row["KB a device"] = round(grown / devices / 1e3)
    return row


def _cpu_at(process: psutil.Process, times_s: list[float]) -> dict[float, float]:
    """A dictionary that gets the process's processor time at each of these times from now."""
    spent_by_s: dict[float, float] = {}

    def note(at_s: float) -> None:
        with suppress(psutil.Error):
            spent_by_s[at_s] = sum(process.cpu_times()[:2])

    for at_s in times_s:
        timer = threading.Timer(at_s, note, [at_s])
        timer.daemon = True
        timer.start()
    return spent_by_s


@contextmanager
def _browser(port: int) -> Iterator[None]:
    """Chromium at the lowest priority: here it shares the cores, where a tablet would not."""
    with ExitStack() as stack:
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ]
        flags += [
            "--disable-background-networking",
            "--disable-component-update",
            "--remote-debugging-port=0",
        ]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        flags.append(
            f"--user-data-dir={stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))}"
        )
        command = ["chrt", "--idle", "0", "chromium", *flags, f"http://127.0.0.1:{port}/"]
        browser = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(browser.terminate)
        time.sleep(6)
        if not any(
            c.raddr and c.raddr.port == port and c.status == "ESTABLISHED"
            for c in psutil.net_connections()
        ):
            raise RuntimeError("the browser did not open the page")
        yield


@contextmanager
def _deaf_client(port: int) -> Iterator[None]:
    """It asks for updates without end, and reads none."""
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        lines = (
            "GET /feed HTTP/1.1",
            f"Host: 127.0.0.1:{port}",
            "Upgrade: websocket",
            "Connection: Upgrade",
        )
        key = "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13"
        connection.sendall("\r\n".join([*lines, key, "", ""]).encode())
        if b" 101 " not in connection.recv(300):
            raise RuntimeError("the feed refused the client")
        connection.sendall(b"\x81\x81\0\0\0\x000" * 1000)
        yield
