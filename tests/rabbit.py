"""A real RabbitMQ on free loopback ports, with its files in a folder of the test's."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from tests.support import free_port, wait_until

SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


class Rabbit:
    def __init__(self, folder, certificate):
        self.port, self.amqp_port, self.tls_port, mapper = (free_port() for _ in range(4))
        self.url = f"amqp://127.0.0.1:{self.amqp_port}"
        settings = {
            "listeners.tcp.1": f"127.0.0.1:{self.amqp_port}",
            "listeners.ssl.1": f"127.0.0.1:{self.tls_port}",
            "mqtt.listeners.tcp.1": f"127.0.0.1:{self.port}",
            "ssl_options.certfile": certificate,
            "ssl_options.keyfile": certificate,
        }
        (folder / "rabbitmq.conf").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
        (folder / "plugins").write_text("[rabbitmq_mqtt,rabbitmq_consistent_hash_exchange].")
        self._env = os.environ | {
            "HOME": str(folder),
            "ERL_EPMD_PORT": str(mapper),
            "RABBITMQ_NODENAME": "tests@localhost",
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder / "logs"),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false +sbwt none +sbwtdcpu none "
            "+sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}",
        }
        command = [shutil.which("epmd"), "-address", "127.0.0.1", "-port", str(mapper)]
        self._mapper, self._folder = subprocess.Popen(command), folder

    def start(self):
        self._server = subprocess.Popen(
            [SERVER],
            env=self._env,
            cwd=self._folder,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        wait_until(self._listens, 180)
        return self

    def _listens(self):
        assert self._server.poll() is None, "RabbitMQ did not start"
        for port in (self.port, self.amqp_port):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)):
                    return False
        return True

    def stop(self):
        self._server.terminate()
        self._server.wait(90)

    def close(self):
        if self._server.poll() is None:
            os.killpg(self._server.pid, signal.SIGKILL)
        self._server.wait()
        self._mapper.kill()
        self._mapper.wait()
