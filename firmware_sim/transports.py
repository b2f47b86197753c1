"""The cables: a pseudo-terminal, a TCP port, an MQTT broker, or standard output."""

import contextlib
import os
import select
import socket
import sys
import time
from abc import ABC, abstractmethod
from pathlib import Path

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from streamgait.errors import StreamgaitError, UsageError
from streamgait.live.broker import Broker, new_client_id

SETTLE_S = 0.3
"""A serial reader discards what comes while it sets the port up."""


class Transport(ABC):
    """As with a real device, what is sent while nobody listens is lost."""

    address = ""

    def prepare(self, first: bytes) -> None:
        """See what will be sent first, before any listener is waited for."""
        return

    def await_reader(self) -> None:
        """Wait for the first listener, where that can be known."""
        return

    @abstractmethod
    def send(self, data: bytes) -> None: ...

    def unplug(self) -> None:
        """Break the connection. The next `send` restores it."""
        return

    def close(self) -> None:
        self.unplug()


class StandardOutput(Transport):
    def send(self, data: bytes) -> None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


class Pty(Transport):
    """`link` is a path that follows the terminal through each replugging, as udev's links do."""

    def __init__(self, link: str) -> None:
        if not hasattr(os, "openpty"):
            raise UsageError("this system has no pseudo-terminals; use --to tcp://127.0.0.1:PORT")
        if link and Path(link).exists() and not Path(link).is_symlink():
            raise UsageError(f"{link} exists, and is not a link to replace")
        self._link = Path(link) if link else None
        self._master: int | None = None
        self._plug_in()

    def _plug_in(self) -> int:
        import tty

        self._master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(self._master, False)
        self.address = os.ttyname(slave)
        os.close(slave)
        if self._link:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.address)
            self.address = str(self._link)
        return self._master

    def _has_reader(self, master: int, wait_ms: int = 0) -> bool:
        poller = select.poll()
        poller.register(master, select.POLLOUT)
        return not any(flags & select.POLLHUP for _, flags in poller.poll(wait_ms))

    def await_reader(self) -> None:
        while self._master is not None and not self._has_reader(self._master):
            time.sleep(0.01)
        time.sleep(SETTLE_S)

    def send(self, data: bytes) -> None:
        master = self._plug_in() if self._master is None else self._master
        while data and self._has_reader(master, 100):
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(master, data) :]

    def unplug(self) -> None:
        if self._master is not None:
            time.sleep(SETTLE_S)  # Closing discards what the reader has not taken yet.
            os.close(self._master)
            self._master = None
            if self._link:
                self._link.unlink(missing_ok=True)


class Tcp(Transport):
    def __init__(self, host: str, port: int) -> None:
        self._server = socket.create_server((host, port))
        self._peer: socket.socket | None = None
        self.address = f"socket://{host}:{self._server.getsockname()[1]}"

    def await_reader(self) -> None:
        self._peer = self._server.accept()[0]
        self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data: bytes) -> None:
        if not self._peer and select.select([self._server], [], [], 0)[0]:
            self.await_reader()
        try:
            if self._peer:
                self._peer.sendall(data)
        except OSError:
            self.unplug()

    def unplug(self) -> None:
        if self._peer:
            self._peer.close()
            self._peer = None

    def close(self) -> None:
        self.unplug()
        self._server.close()


class Topic(Transport):
    """One device's topic. All share a connection, so a disconnected one only falls silent."""

    def __init__(self, client: mqtt.Client, topic: str) -> None:
        self._client, self.address = client, topic

    def send(self, data: bytes) -> None:
        # Without a network thread paho writes at once, which keeps latency measurements clean.
        result = self._client.publish(self.address, data).rc
        while result == mqtt.MQTT_ERR_SUCCESS and self._client.want_write():
            result = self._client.loop(0.1)
        if result != mqtt.MQTT_ERR_SUCCESS:
            with contextlib.suppress(OSError):
                self._client.reconnect()

    def close(self) -> None:
        if self._client.is_connected():
            # A round trip proves that the broker has taken everything before it.
            answers = []
            self._client.on_unsubscribe = lambda *_: answers.append(True)
            self._client.unsubscribe("firmware-sim")
            for _ in range(100):
                if self._client.loop(0.1) or answers:
                    break
            self._client.disconnect()


def connect(broker: Broker) -> mqtt.Client:
    client = mqtt.Client(CallbackAPIVersion.VERSION2, new_client_id())
    if broker.username:
        client.username_pw_set(broker.username, broker.password)
    if context := broker.tls_context():
        client.tls_set_context(context)
    client.connect(broker.host, broker.port, 0)
    if isinstance(connection := client.socket(), socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for _ in range(100):
        if client.loop(0.1) or client.is_connected():
            break
    if not client.is_connected():
        raise StreamgaitError("the broker refused; check STREAMGAIT_MQTT_USERNAME and _PASSWORD")
    return client
