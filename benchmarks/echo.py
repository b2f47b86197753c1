"""The bare ends that the live benchmark compares streamgait with.

Each answers a message that the driver has marked, with a trailing space, as one that decides an
event, and does nothing else. The modes `aiomqtt` and `discard` answer nothing: the first takes
messages as any aiomqtt program does, and the second through gmqtt, as streamgait does.
"""

import asyncio
import os
import socket
import sys

import aiomqtt
import gmqtt

from streamgait.live.addresses import host_and_port
from streamgait.live.broker import Broker
from streamgait.live.lsl import load_pylsl
from streamgait.live.sources.ports import open_port, read_waiting

LSL_ZERO_S = 1000.0


def _answer(device: str, message: bytes) -> bytes:
    time_s = message.partition(b":")[2].lstrip(b"[").partition(b",")[0]
    return b'{"device":"%s","detected_s":%s}\n' % (device.encode(), time_s)


def serial(port_name: str) -> None:
    with open_port(port_name, 115_200) as port:
        print("listening", file=sys.stderr, flush=True)
        rest = b""
        while True:
            *lines, rest = (rest + read_waiting(port)).split(b"\n")
            for line in lines:
                if line.endswith(b" "):
                    os.write(1, _answer("0", line))


def udp(url: str) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind(host_and_port(url))
        print("listening", file=sys.stderr, flush=True)
        while True:
            if (message := own.recv(2**16)).endswith(b" "):
                os.write(1, _answer("0", message))


def lsl(url: str) -> None:
    library = load_pylsl()
    inlet = library.StreamInlet(library.resolve_byprop("name", url.partition("://")[2])[0])
    inlet.open_stream()
    print("listening", file=sys.stderr, flush=True)
    while True:
        values, times_s = inlet.pull_chunk(0.1, 256, min_samples=1, as_numpy=True)
        for time_s in times_s[values[:, 2] > 0]:
            os.write(1, _answer("0", b":%.6f" % (time_s - LSL_ZERO_S)))


async def mqtt(mode: str, url: str) -> None:
    def echo(_: object, topic: str, payload: bytes, *__: object) -> None:
        if mode == "mqtt" and payload.endswith(b" "):
            device = topic.split("/")[1]
            back.publish(f"gait/{device}/events", _answer(device, payload), qos=1)

    broker = Broker.parse(url)
    if mode == "aiomqtt":
        async with aiomqtt.Client(broker.host, broker.port) as subscriber:
            await subscriber.subscribe("gait/+/samples", qos=1)
            print("listening", file=sys.stderr, flush=True)
            async for _ in subscriber.messages:
                pass
    client, back = gmqtt.Client("echo-in"), gmqtt.Client("echo-out")
    client.on_message = echo
    for each in (client, back):
        await each.connect(broker.host, broker.port, version=gmqtt.constants.MQTTv311)
    client.subscribe("gait/+/samples", qos=1)
    print("listening", file=sys.stderr, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    if plain := {"serial": serial, "udp": udp, "lsl": lsl}.get(sys.argv[1]):
        plain(sys.argv[2])
    else:
        asyncio.run(mqtt(*sys.argv[1:]))
