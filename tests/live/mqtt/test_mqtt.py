"""A real broker on loopback."""

import json
import re
import signal

import pytest
import trustme

from firmware_sim.device import Device
from firmware_sim.encoders import Json
from streamgait import detect
from tests.brokers import MOSQUITTO
from tests.support import assert_same_steps, events_of, wait_until, walk, write_csv

BLOCK = walk(seconds=20, rate_hz=300)[1]


def bodies(messages):
    return [json.loads(message.payload) for message in messages]


def listening(start, broker, *arguments, topic="gait/+/samples", **options):
    run = start("streamgait", "run", f"{broker.url}/{topic}", *arguments, **options)
    run.said("listening to")
    return run


@pytest.mark.parametrize("wire", ["text", "json", "binary"])
@pytest.mark.slow
def test_control1_over_mqtt_gives_the_events_of_detect(data, start, broker, client, wire):
    expected = detect(data / "gaitndd/control1")[:-1]  # The last bout waits for the end.
    _, received = client(broker, "gait/+/events")
    run = listening(start, broker, "--to", broker.url)
    assert (
        start(
            "firmware_sim",
            data / "gaitndd/control1",
            "--to",
            broker.url,
            "--wire",
            wire,
            "--speed",
            0,
            "--packet-ms",
            100,
        ).finish()
        == 0
    )
    wait_until(lambda: len(received.get("gait/control1/events", ())) >= len(expected))
    assert run.finish(signal.SIGINT) == 0
    assert_same_steps(bodies(received["gait/control1/events"]), expected)
    assert {message.qos for message in received["gait/control1/events"]} == {1}
    assert not re.search("deliver|trying again|only some|no usable|lost|left out", "".join(run.err))


@pytest.mark.parametrize("mosquitto", [MOSQUITTO, None], ids=["default broker", "amqtt"])
@pytest.mark.slow
def test_many_devices_on_one_filter(start, start_broker, mosquitto):
    run = listening(start, broker := start_broker(mosquitto=mosquitto))
    assert (
        start(
            "firmware_sim",
            "--to",
            broker.url,
            "--devices",
            3,
            "--seconds",
            20,
            "--speed",
            10,
            "--packet-ms",
            100,
        ).finish()
        == 0
    )
    expected = {
        f"walker{n + 1}": events_of(walk(seconds=20, rate_hz=300, seed=n)[1])[:-1] for n in range(3)
    }
    wait_until(lambda: len(run.out) >= sum(map(len, expected.values())))
    for name, events in expected.items():
        assert_same_steps([event for event in run.events if event["device"] == name], events)


@pytest.mark.slow
def test_a_restarted_broker_is_found_again(start, broker):
    run = listening(start, broker)
    start("firmware_sim", "--to", broker.url, "--speed", 2)
    wait_until(lambda: len(run.out) > 5)
    broker.stop()
    run.said("trying again")
    broker.start()
    gap = wait_until(lambda: next((e for e in run.events if e["type"] == "gap"), None))
    wait_until(
        lambda: any(e["type"] == "stride" and e["time_s"] > gap["detected_s"] for e in run.events)
    )
    assert run.finish(signal.SIGTERM) == 0


@pytest.mark.slow
def test_events_are_held_while_the_broker_is_down(start, broker, client, tmp_path):
    path = write_csv(tmp_path / "walk.csv", walk(seconds=400)[1])
    broker.stop()
    run = start("streamgait", "run", path, "--speed", 5, "--to", broker.url, "--to", "-")
    wait_until(lambda: len(run.out) > 30)
    run.popen.send_signal(signal.SIGSTOP)  # so that the listener is there first
    _, received = client(broker.start(), "gait/walk/events")
    run.popen.send_signal(signal.SIGCONT)
    wait_until(lambda: received)
    assert run.finish(signal.SIGINT) == 0
    wait_until(lambda: len(received["gait/walk/events"]) >= len(run.out))
    assert bodies(received["gait/walk/events"]) == run.events


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_status_is_retained_and_the_last_will_follows_a_crash(start, broker, client, stop):
    _, received = client(broker, "gait/+/status")
    run = listening(start, broker, "--to", broker.url, "--node", "ward")
    wait_until(lambda: received)
    run.finish(stop)
    wait_until(lambda: len(received["gait/ward/status"]) == 2)
    assert bodies(received["gait/ward/status"]) == [{"status": "online"}, {"status": "offline"}]
    _, late = client(broker, "gait/+/status")
    (retained,) = wait_until(lambda: late.get("gait/ward/status"))
    assert retained.retain and b"offline" in retained.payload


def test_passwords(start, start_broker):
    broker = start_broker(password="correct horse")
    login = {"STREAMGAIT_MQTT_USERNAME": "lab", "STREAMGAIT_MQTT_PASSWORD": "battery staple"}
    refused = start("streamgait", "run", broker.url, env=login)
    assert refused.finish() == 1 and refused.said("refused the user name or password")
    assert "staple" not in "".join(refused.err)
    assert (
        listening(start, broker, env=login | {"STREAMGAIT_MQTT_PASSWORD": "correct horse"}).finish(
            signal.SIGINT
        )
        == 0
    )


def test_tls_is_verified(start, start_broker, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "broker.pem"
    )
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    broker, trust = (
        start_broker(certificate=tmp_path / "broker.pem"),
        {"STREAMGAIT_MQTT_CA_FILE": str(tmp_path / "ca.pem")},
    )
    untrusted = start("streamgait", "run", broker.url)
    assert untrusted.finish() == 1 and untrusted.said("certificate is not trusted")
    run = listening(start, broker, env=trust)
    start("firmware_sim", "--to", broker.url, "--speed", 5, env=trust)
    assert wait_until(lambda: run.events)[0]["device"] == "walker"


@pytest.mark.skipif(not MOSQUITTO, reason="amqtt has no shared subscriptions")
def test_a_shared_subscription_that_splits_a_device_is_noticed(start, broker, client):
    client(broker, "$share/lab/gait/+/samples")
    run = listening(start, broker, topic="$share/lab/gait/+/samples")
    start("firmware_sim", "--to", broker.url, "--packet-ms", 40)
    assert "walker gets only some of its messages" in run.said("splits a device")


def test_a_hostile_name_and_bad_messages_stay_harmless(start, broker, client, tmp_path):
    name = "=cmd|../+#\x1b[2J<b>"
    sender, received = client(broker, "gait/+/events")
    run = listening(
        start,
        broker,
        "--to",
        broker.url,
        "--to",
        tmp_path / "out.csv",
        "--record",
        tmp_path / "raw",
        topic="#",
    )
    for junk in (b"", b"\xff" * 1_100_000, b"[" * 99_999, b'{"time": "soon"}'):
        sender.publish("gait/broken/samples", junk, qos=1)
    start(
        "firmware_sim",
        "--to",
        f"{broker.url}/sensor-logger",
        "--wire",
        "sensor-logger",
        f"--name={name}",
        "--speed",
        5,
    )
    (topic,) = wait_until(lambda: list(received))
    assert run.finish(signal.SIGINT) == 0
    assert (
        topic == "gait/=cmd|..%2F%2B%23%1B[2J<b>/events"
        and bodies(received[topic])[0]["device"] == name
    )
    assert f",'{name}," in (tmp_path / "out.csv").read_text(encoding="utf-8")
    assert [path.name for path in tmp_path.rglob("*.sgr")] == [
        "%3Dcmd%7C..%2F%2B%23%1B%5B2J%3Cb%3E.sgr"
    ]
    assert "\x1b" not in "".join(run.err) and run.said("over the limit")


def test_two_topics_are_two_feet(start, broker, client):
    run, (sender, _) = listening(start, broker, topic="gait/+/+/samples"), client(broker, "none")
    feet = [type(BLOCK)(["force"], BLOCK.values[:, column], BLOCK.times_s) for column in (0, 1)]
    for pair in zip(*(Device("", Json, 0.2).transmissions([foot]) for foot in feet), strict=True):
        for side, (_, data) in zip(("left", "right"), pair, strict=True):
            sender.publish(f"gait/anna/{side}/samples", data, qos=1)
    wait_until(
        lambda: (
            {(e["device"], e["side"]) for e in run.events if e["type"] == "stride"}
            == {("anna", "left"), ("anna", "right")}
        )
    )


def test_detect_publishes_too(command, broker, client, tmp_path):
    _, received = client(broker, "gait/+/events")
    expected = [event.to_dict() for event in detect(write_csv(tmp_path / "walk.csv", BLOCK))]
    assert command("detect", tmp_path / "walk.csv", "--to", broker.url)[0] == 0
    wait_until(lambda: len(received.get("gait/walk/events", ())) == len(expected))
    assert bodies(received["gait/walk/events"]) == expected
