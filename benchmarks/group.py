"""A node behind a real RabbitMQ: what a message costs each, and how soon a standby takes over."""

import select
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks import driver
from benchmarks.common import Setting, table
from benchmarks.live import summary
from benchmarks.processes import RUN, listening, mosquitto
from benchmarks.rabbit import Rabbit
from streamgait import Pipeline

DEVICES, PACKET_S, SECONDS = 100, 0.1, 30


def run(_: Setting) -> None:
    Pipeline("-").warm_up()
    scripts = [driver.script(n % driver.DISTINCT_WALKS, SECONDS, PACKET_S) for n in range(DEVICES)]
    with tempfile.TemporaryDirectory() as folder, Rabbit(Path(folder)) as rabbit:
        node = [*RUN, f"{rabbit.url}/benchmark", "--node", "one"]
        quiet = [*node, "--to", str(Path(folder, "events.jsonl"))]
        with listening(quiet) as first, driver.connect(rabbit.port) as connection:
            parts = {"the node": [first], "RabbitMQ": psutil.Process(rabbit.pid).children(True)}
            before_s = {name: _spent_s(own) for name, own in parts.items()}
            send = driver.writer(scripts, driver.publish, connection.fileno())
            latencies_ms, answers = driver.drive(scripts, PACKET_S, send, connection.fileno())
            row = summary(latencies_ms, sum(own.events for own in scripts) - answers)
            for name, own in parts.items():
                spent_s = _spent_s(own) - before_s[name]
                row[f"{name}: us a message"] = round(spent_s / (DEVICES * SECONDS / PACKET_S) * 1e6)
            with listening(node, says=b"standing by") as standby:
                row["takeover s"] = round(_takeover_s(first, standby, rabbit.port), 2)
    with mosquitto() as port:
        url = f"mqtt://127.0.0.1:{port}"
        with listening([*RUN, url, "--to", url]) as plain, driver.connect(port) as connection:
            before = _spent_s([plain])
            send = driver.writer(scripts, driver.publish, connection.fileno())
            driver.drive(scripts, PACKET_S, send, connection.fileno())
            spent_s = _spent_s([plain]) - before
    row["plain MQTT: us a message"] = round(spent_s / (DEVICES * SECONDS / PACKET_S) * 1e6)
    table(f"{DEVICES} devices through RabbitMQ, MQTT to MQTT", [row])


def _spent_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _takeover_s(first: psutil.Popen, standby: psutil.Popen, port: int) -> float:
    """From kill -9 until the standby has given a strike of every walker."""
    scripts = [driver.script(n % driver.DISTINCT_WALKS, 12, PACKET_S) for n in range(DEVICES)]
    with driver.connect(port) as connection:
        send = driver.writer(
            scripts, lambda n, data: driver.publish(DEVICES + n, data), connection.fileno()
        )

        def walk() -> None:
            for first in range(0, DEVICES * len(scripts[0].messages), DEVICES):
                send(first, first + DEVICES)
                time.sleep(PACKET_S)

        walking = threading.Thread(target=walk)
        walking.start()
        time.sleep(5)
        first.kill()
        killed_s, stepped = time.perf_counter(), set[bytes]()
        assert standby.stdout
        while len(stepped) < DEVICES and select.select([standby.stdout], [], [], 10)[0]:
            if b'"heel_strike"' in (line := standby.stdout.readline()):
                stepped.add(line.split(b",")[1])
        took_s = time.perf_counter() - killed_s
        walking.join()
    return took_s
