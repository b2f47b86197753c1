"""A real MQTT broker on a free loopback port: mosquitto, or amqtt where that is absent."""

import getpass
import json
import shutil
import socket
import subprocess
import sys

from tests.support import free_port, wait_until

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
_AMQTT = """
import asyncio, json, sys
from amqtt.broker import Broker
async def serve():
    await Broker(json.loads(sys.argv[1])).start()
    await asyncio.Event().wait()
asyncio.run(serve())
"""


class Broker:
    def __init__(self, folder, password=None, certificate=None, mosquitto=MOSQUITTO, settings=()):
        self.port = free_port()
        self.url = f"mqtt{'s' * bool(certificate)}://127.0.0.1:{self.port}"
        self._settings = list(settings)
        configure = self._mosquitto if mosquitto else self._amqtt
        self._command = configure(folder, password, certificate)
        self._process = None

    def _mosquitto(self, folder, password, certificate):
        lines = [
            f"listener {self.port} 127.0.0.1",
            f"user {getpass.getuser()}",
            "set_tcp_nodelay true",
        ]
        lines += [
            "max_queued_messages 100000",
            f"allow_anonymous {'false' if password else 'true'}",
        ]
        if password:
            subprocess.run(
                ["mosquitto_passwd", "-c", "-b", folder / "users", "lab", password], check=True
            )
            lines.append(f"password_file {folder / 'users'}")
        if certificate:
            lines += [f"certfile {certificate}", f"keyfile {certificate}"]
        (folder / "mosquitto.conf").write_text("\n".join(lines + self._settings) + "\n")
        return [MOSQUITTO, "-c", folder / "mosquitto.conf"]

    def _amqtt(self, folder, password, certificate):
        listener = {"type": "tcp", "bind": f"127.0.0.1:{self.port}"}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        if password:
            from pwdlib import PasswordHash

            (folder / "users").write_text(f"lab:{PasswordHash.recommended().hash(password)}\n")
            plugins = {
                "amqtt.plugins.authentication.FileAuthPlugin": {
                    "password_file": str(folder / "users")
                }
            }
        if certificate:
            listener |= {"ssl": True, "certfile": str(certificate), "keyfile": str(certificate)}
        settings = {"listeners": {"default": listener}, "plugins": plugins}
        return [sys.executable, "-c", _AMQTT, json.dumps(settings)]

    def start(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        wait_until(self._is_listening)
        return self

    def _is_listening(self):
        assert self._process.poll() is None, "the broker did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self._process.kill()
        self._process.wait()
