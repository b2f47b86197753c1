import pytest
from paho.mqtt import client as mqtt

from tests.support import wait_until


@pytest.fixture
def client():
    """Connects to a broker, and collects what is published under a filter by topic."""
    clients = []

    def connect(broker, topic):
        received, subscribed = {}, []
        own = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"test{len(clients)}")
        own.on_message = lambda *args: received.setdefault(args[2].topic, []).append(args[2])
        own.on_subscribe = lambda *_: subscribed.append(True)
        own.connect("127.0.0.1", broker.port)
        own.subscribe(topic, qos=1)
        own.loop_start()
        clients.append(own)
        wait_until(lambda: subscribed)
        return own, received

    yield connect
    for own in clients:
        own.disconnect()
        own.loop_stop()
