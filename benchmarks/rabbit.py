"""Debian's RabbitMQ on free loopback ports, for the tests and the benchmark of a group."""

import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Self

SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
START_S = 180


class Rabbit:
    """Its files go in `folder`. `port` is MQTT's, and `tls_port` needs a certificate."""

    def __init__(self, folder: Path, certificate: Path | None = None) -> None:
        servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(5)]
        ports = [server.getsockname()[1] for server in servers]
        for server in servers:
            server.close()
        self.port, self.amqp_port, self.tls_port, self._mapper_port, peer_port = ports
        self.url, self._folder = f"amqp://127.0.0.1:{self.amqp_port}", folder
        lines = [f"listeners.tcp.1 = 127.0.0.1:{self.amqp_port}"]
        lines.append(f"mqtt.listeners.tcp.1 = 127.0.0.1:{self.port}")
        if certificate:
            lines.append(f"listeners.ssl.1 = 127.0.0.1:{self.tls_port}")
            lines += [f"ssl_options.{name} = {certificate}" for name in ("certfile", "keyfile")]
        (folder / "rabbitmq.conf").write_text("\n".join(lines) + "\n")
        (folder / "plugins").write_text("[rabbitmq_mqtt,rabbitmq_consistent_hash_exchange].")
        self._env = os.environ | {
            "HOME": str(folder),
            "ERL_EPMD_PORT": str(self._mapper_port),
            "RABBITMQ_NODENAME": "streamgait@localhost",
            "RABBITMQ_DIST_PORT": str(peer_port),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder / "logs"),
            # No port beyond loopback, no daemon that outlives us, and no idle spinning.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-kernel inet_dist_use_interface {127,0,0,1} "
            "-start_epmd false +sbwt none +sbwtdcpu none +sbwtdio none",
        }

    def __enter__(self) -> Self:
        command = ["epmd", "-address", "127.0.0.1", "-port", str(self._mapper_port)]
        self._mapper = subprocess.Popen(command)
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        if self._server.poll() is None:
            os.killpg(self.pid, signal.SIGKILL)
        self._mapper.kill()
        self._server.wait()
        self._mapper.wait()

    def start(self) -> Self:
        self._server = subprocess.Popen(
            [SERVER],
            env=self._env,
            cwd=self._folder,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.pid, until_s = self._server.pid, time.monotonic() + START_S
        while not (_listens(self.port) and _listens(self.amqp_port)):
            if self._server.poll() is not None or time.monotonic() > until_s:
                raise RuntimeError(f"RabbitMQ did not start; see {self._folder / 'logs'}")
            time.sleep(0.05)
        return self

    def stop(self) -> None:
        self._server.terminate()
        self._server.wait(START_S)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))
