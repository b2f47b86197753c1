"""Brokers that refuse, restrict or lose things, each a real mosquitto on loopback."""

import asyncio
import contextlib
import json
import logging
import signal
import socket
import ssl
import subprocess
import threading
from dataclasses import replace

import pytest
import trustme

from firmware_sim.device import Device
from firmware_sim.encoders import Json, SensorLogger
from streamgait import Analysis, Block, Pipeline, StreamgaitError
from streamgait.live.broker import Broker
from streamgait.live.metrics import Counters
from streamgait.live.mqtt import connection as connections
from streamgait.live.mqtt.sink import MqttSink
from tests.brokers import MOSQUITTO
from tests.support import events_of, wait_until, walk, write_csv

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto's settings")
EVENTS = events_of(walk()[1], analysis=Analysis(details=True))
SUBSCRIBE = b"\x82"
SMALL = [event for event in EVENTS if event.type != "stance"]


@pytest.fixture(params=[5, 4], ids=["MQTT 5", "MQTT 3.1.1"])
def level(request, monkeypatch):
    """Each MQTT version in turn. mosquitto speaks both, so the client's choice is restricted."""
    allowed = [options for options in connections.OPTIONS_TO_TRY if options.level <= request.param]
    monkeypatch.setattr(connections, "OPTIONS_TO_TRY", allowed)
    return request.param


def deliver(url, events, counters=None):
    async def run():
        sink = MqttSink(Broker.parse(url), "node", counters=counters)
        sink.put(events)
        sink.close()
        await sink.run()

    asyncio.run(run())


def arrived(received, events):
    """Whether exactly these events arrived, in order. Some may have arrived twice."""
    expected = [json.dumps(event.to_dict()) for event in events]
    messages = received.get("gait/walker/events", [])
    return list(dict.fromkeys(json.dumps(json.loads(m.payload)) for m in messages)) == expected


def with_access(start_broker, tmp_path, rules):
    (tmp_path / "acl").write_text(rules)
    return start_broker(settings=[f"acl_file {tmp_path / 'acl'}"])


def test_events_that_an_access_list_drops_are_not_called_delivered(start_broker, tmp_path, level):
    broker, counters = with_access(start_broker, tmp_path, "topic read #\n"), Counters()
    with pytest.raises(StreamgaitError, match=f"{len(SMALL)} events were not delivered.* write"):
        deliver(broker.url, SMALL, counters)
    assert counters.dropped_events == len(SMALL)


@pytest.mark.parametrize("arguments", [["detect"], ["run", "--speed", 0]])
@pytest.mark.slow
def test_the_commands_then_end_with_status_1(start, start_broker, tmp_path, arguments):
    broker = with_access(start_broker, tmp_path, "topic read #\n")
    path = write_csv(tmp_path / "walk.csv", walk()[1])
    run = start("streamgait", *arguments, path, "--to", broker.url)
    assert run.finish() == 1 and run.said("events were not delivered")


def test_a_user_who_may_only_write_is_not_blamed(
    start_broker, client, tmp_path, level, monkeypatch
):
    broker = with_access(start_broker, tmp_path, "topic read #\nuser lab\ntopic write #\n")
    _, received = client(broker, "gait/+/events")
    if level == 4:
        monkeypatch.setenv("STREAMGAIT_MQTT_READ_BACK", "0")
    deliver(broker.url.replace("//", "//lab@"), SMALL)
    wait_until(lambda: arrived(received, SMALL))


@pytest.mark.parametrize("setting", ["max_packet_size 500", "message_size_limit 500"])
def test_an_event_that_is_too_large_holds_up_no_other(start_broker, client, level, setting):
    broker, counters = start_broker(settings=[setting]), Counters()
    _, received = client(broker, "gait/+/events")
    with pytest.raises(StreamgaitError, match=f"{len(EVENTS) - len(SMALL)} events were not"):
        deliver(broker.url, EVENTS, counters)
    wait_until(lambda: arrived(received, SMALL))
    assert counters.reconnects < 25


def test_a_run_counts_what_its_broker_refused(start_broker, start, tmp_path):
    broker = start_broker(settings=["max_packet_size 200"])
    path = write_csv(tmp_path / "walk.csv", walk()[1])
    run = start("streamgait", "run", path, "--speed", 0, "--to", broker.url)
    assert run.finish() == 1 and run.said("dropped events: ") and run.said("were not delivered")


@pytest.mark.parametrize(
    "settings", [["retain_available false"], ["max_qos 0"], ["allow_zero_length_clientid false"]]
)
def test_brokers_without_retain_qos_1_or_nameless_clients(start_broker, client, level, settings):
    broker = start_broker(settings=settings)
    _, received = client(broker, "gait/+/+")
    deliver(broker.url, SMALL)
    wait_until(lambda: arrived(received, SMALL) and len(received["gait/node/status"]) == 2)


def test_a_prefix_that_a_broker_demands(start_broker, monkeypatch):
    broker = start_broker(settings=["clientid_prefixes ward-"])
    with pytest.raises(StreamgaitError, match="refused"):
        deliver(broker.url, SMALL)
    monkeypatch.setenv("STREAMGAIT_MQTT_CLIENT_PREFIX", "ward-")
    deliver(broker.url, SMALL)


class Relay:
    """Forwards connections to a broker, and can drop the client's side alone."""

    def __init__(self, broker, hangs_up_on=b"no such bytes"):
        self._hangs_up_on, self.subscriptions = hangs_up_on, 0
        self._server, self._broker = socket.create_server(("127.0.0.1", 0)), broker
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self.pairs = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                self.pairs.append(
                    (near, socket.create_connection(("127.0.0.1", self._broker.port)))
                )
                for ends in (self.pairs[-1], self.pairs[-1][::-1]):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if data[:1] == SUBSCRIBE and self._hangs_up_on in data:
                    source.shutdown(socket.SHUT_RDWR)
                    return
                target.sendall(data)
                self.subscriptions += data[:1] == SUBSCRIBE

    def close(self):
        for end in (self._server, *(end for pair in self.pairs for end in pair)):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()


async def test_a_live_process_is_never_left_offline(broker, client):
    (own, received), counters = client(broker, "gait/+/status"), Counters()

    async def statuses(count):
        await asyncio.to_thread(wait_until, lambda: len(received.get(topic, ())) >= count)
        return [json.loads(message.payload)["status"] for message in received[topic]]

    def is_online():
        return b"online" in received[topic][-1].payload

    with contextlib.closing(Relay(broker)) as relay:
        topic = "gait/node/status"
        sink = MqttSink(Broker.parse(relay.url), "node", counters=counters)
        running = asyncio.create_task(sink.run())
        await asyncio.to_thread(wait_until, lambda: relay.subscriptions == 1)
        await statuses(1)
        near, far = relay.pairs[0]
        near.shutdown(socket.SHUT_RDWR)
        await asyncio.to_thread(wait_until, lambda: len(relay.pairs) == 2)
        await asyncio.to_thread(wait_until, lambda: received[topic][1:] and is_online())
        await asyncio.to_thread(wait_until, lambda: relay.subscriptions == 2)
        far.close()  # Now the old will would fire, had the broker kept that connection.
        before = len(received[topic])
        own.publish(topic, b'{"status":"offline"}', retain=True)  # as from an earlier process
        assert (await statuses(before + 2))[before:] == ["offline", "online"]
        sink.close()
        await running
    assert counters.reconnects == 1


@pytest.mark.parametrize("topic", [b"/status", b"/events"])
def test_a_broker_that_hangs_up_on_a_subscription_still_gets_the_events(
    broker, client, topic, caplog
):
    _, received = client(broker, "gait/+/events")
    with contextlib.closing(Relay(broker, topic)) as relay:
        deliver(relay.url, SMALL)
    wait_until(lambda: arrived(received, SMALL))
    assert "delivery is not checked" in caplog.text


@pytest.mark.slow
def test_the_default_topics_and_a_silent_subscription(start, broker, client):
    run, (sender, _) = start("streamgait", "run", broker.url), client(broker, "none")
    assert "sensor-logger" in run.said("nothing has arrived for 5 s")
    force, imu = walk(seconds=8)[1], walk("imu", 6, rate_hz=500)[1]
    for _, data in Device("", Json, 1).transmissions(
        [Block(["force"], force.values[:, 0], force.times_s)]
    ):
        sender.publish("gait/anna/left/samples", data, qos=1)
    for _, data in Device("phone", SensorLogger, 2).transmissions([imu]):
        assert len(data) > 256 * 1024
        sender.publish("sensor-logger", data, qos=1)
    wait_until(
        lambda: {e["device"] for e in run.events if e["type"] == "stride"} == {"anna", "phone"}
    )
    assert run.finish(signal.SIGINT) == 0


@pytest.mark.slow
def test_a_client_certificate(start, start_broker, tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    for name, host in (("broker", "127.0.0.1"), ("client", "ward")):
        pem = authority.issue_cert(host).private_key_and_cert_chain_pem
        pem.write_to_path(tmp_path / f"{name}.pem")
    settings = [f"cafile {ca}", "require_certificate true"]
    broker = start_broker(certificate=tmp_path / "broker.pem", settings=settings)
    monkeypatch.setenv("STREAMGAIT_MQTT_CA_FILE", str(ca))
    refused = start("streamgait", "run", broker.url)
    assert refused.finish() == 1 and refused.said("STREAMGAIT_MQTT_CERT_FILE")
    assert len([line for line in refused.err if "compiling" not in line]) == 1
    monkeypatch.setenv("STREAMGAIT_MQTT_CERT_FILE", str(tmp_path / "client.pem"))
    run = start("streamgait", "run", broker.url, "--to", broker.url, "--to", "-")
    run.said("listening to")
    start("firmware_sim", "--to", broker.url, "--speed", 5)
    wait_until(lambda: run.events)
    assert run.finish(signal.SIGINT) == 0


def test_an_authority_without_key_usage_under_strict_checks(start_broker, tmp_path, monkeypatch):
    """Python 3.13 checks strictly by default, which this imitates."""
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\n")
    for command in (
        "req -new -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout ca.key -out ca.crt",
        "req -new -newkey rsa:2048 -nodes -subj /CN=broker -keyout key -out request",
        "x509 -req -in request -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out crt",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    (both := tmp_path / "both").write_text(
        "".join((tmp_path / n).read_text() for n in ("key", "crt"))
    )
    broker, usual = start_broker(certificate=both), ssl.create_default_context

    def strict(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    monkeypatch.setenv("STREAMGAIT_MQTT_CA_FILE", str(tmp_path / "ca.crt"))
    deliver(broker.url, SMALL)
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.crt")
    with pytest.raises(StreamgaitError, match=r"signed by the authority in .*ca\.crt"):
        deliver(broker.url, SMALL)


def test_websockets_are_refused_by_name(command, start, tmp_path):
    path = write_csv(tmp_path / "walk.csv", walk()[1])
    sinks = ([name, path, "--to", "wss://127.0.0.1:1"] for name in ("run", "detect"))
    for arguments in (["run", "ws://127.0.0.1:1/a"], *sinks):
        status, _, messages = command(*arguments)
        assert status == 2 and "WebSockets" in messages
    simulator = start("firmware_sim", "--to", "mqtt://me:secret@127.0.0.1:1")
    assert simulator.finish() == 2 and simulator.said("STREAMGAIT_MQTT_PASSWORD")


async def test_an_error_on_the_sample_path_is_not_swallowed(broker, client, caplog):
    caplog.set_level(logging.INFO, "streamgait")
    pipeline = Pipeline(broker.url)
    pipeline.router.on_packet.append(lambda *_: 1 / 0)
    running = asyncio.create_task(pipeline.run())
    await asyncio.to_thread(wait_until, lambda: "listening to" in caplog.text)
    client(broker, "none")[0].publish("gait/anna/samples", b'{"force": 1}')
    with pytest.raises(ZeroDivisionError):
        await running


def test_a_narrow_window_is_left_for_the_older_protocol(start_broker, client):
    broker = start_broker(settings=["max_inflight_messages 4", "max_queued_messages 0"])
    _, received = client(broker, "gait/+/+")
    events = [replace(event, device=f"w{n}") for n in range(20) for event in SMALL]
    levels, counters = [], Counters()

    async def run():
        sink = MqttSink(Broker.parse(broker.url), "node", counters=counters)
        serve, again = sink._serve, asyncio.Event()

        def note(connection):
            levels.append(connection.level)
            if levels[1:]:
                again.set()
            return serve(connection)

        sink._serve = note
        running = asyncio.create_task(sink.run())
        sink.put(events[:-50])
        await asyncio.wait_for(again.wait(), 60)
        sink.put(events[-50:])
        sink.close()
        await running

    asyncio.run(run())
    assert levels == [5, 4] and counters.reconnects == 0
    wait_until(lambda: len(received.get("gait/node/status", [])) == 3)
    statuses = [json.loads(m.payload)["status"] for m in received["gait/node/status"]]
    assert statuses == ["online", "online", "offline"]
    for n in range(20):
        got = [json.loads(m.payload) for m in received[f"gait/w{n}/events"]]
        assert got == [json.loads(json.dumps({**e.to_dict(), "device": f"w{n}"})) for e in SMALL]
