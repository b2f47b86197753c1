"""Sends many devices' packets, each at its time."""

import argparse
import heapq
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain

from firmware_sim.device import Device, Faults, Transmission
from firmware_sim.encoders import ENCODERS, ImuEncoder
from firmware_sim.printing import FORMS
from firmware_sim.targets import USUAL_WIRES, open_transports
from firmware_sim.transports import Transport
from firmware_sim.walker import Walker
from firmware_sim.whole_messages import MESSAGES, Described
from firmware_sim.wiring import wired
from streamgait.cli.options import hints_from
from streamgait.errors import UsageError
from streamgait.recordings import open_recording
from streamgait.samples import Block


def play(
    streams: Sequence[Iterator[Transmission]],
    transports: Sequence[Transport],
    speed: float = 1.0,
    stagger_s: float = 0.0,
) -> None:
    """Devices are spread over `stagger_s`, as real ones do not send in step."""

    def numbered(number: int) -> Iterator[tuple[float, int, bytes | None]]:
        offset_s = stagger_s * number / len(streams)
        return ((time_s + offset_s, number, data) for time_s, data in streams[number])

    schedule = heapq.merge(*map(numbered, range(len(streams))), key=lambda item: item[0])
    start_s = None
    for time_s, number, data in schedule:
        start_s = start_s or time.monotonic()
        if speed and (wait_s := start_s + time_s / speed - time.monotonic()) > 0:
            time.sleep(wait_s)
        if data is None:
            transports[number].unplug()
        else:
            transports[number].send(data)


def simulate(arguments: argparse.Namespace) -> int:
    scheme, encoders = arguments.to.partition("://")[0], ENCODERS | MESSAGES | FORMS
    wire = arguments.wire or USUAL_WIRES.get(scheme, "text")
    if not (encoder := encoders.get(wire)):
        raise UsageError(f"--wire {wire}: choose from {', '.join(encoders)}")
    if scheme == "lsl" and arguments.wire:
        raise UsageError("lsl:// sends numbers, and has no wire format; leave out --wire")
    encoder = Described if scheme == "lsl" else encoder
    hints, packet_s = hints_from(arguments), arguments.packet_ms / 1000
    recording = open_recording(arguments.recording, hints) if arguments.recording else None
    name = arguments.name or (recording.name if recording else "walker")
    names = (
        [f"{name}{number + 1}" for number in range(arguments.devices)]
        if arguments.devices > 1
        else [name]
    )
    faults = Faults(
        arguments.loss,
        arguments.corrupt,
        arguments.duplicate,
        arguments.reorder,
        arguments.jitter_ms / 1000,
        arguments.drift_ppm,
        arguments.reboot_every,
        arguments.disconnect_every,
    )

    def blocks(seed: int) -> Iterator[Block]:
        if recording:
            return _first(arguments.seconds, recording.blocks())
        sensors = (
            arguments.sensors or ("imu" if issubclass(encoder, ImuEncoder) else "force")
        ).split(",")
        usual_hz = 300 if "force" in sensors and wire not in FORMS else 100
        walker = Walker(seed, rate_hz=hints.rate_hz or usual_hz, sensors=sensors)
        # Blocks of different lengths keep many walkers from all computing at one moment.
        return walker.blocks(
            arguments.seconds, packet_s * max(round((2 + seed % 97 / 32) / packet_s), 1)
        )

    streams: list[Iterator[Transmission]] = []
    firsts = []
    for seed, name in enumerate(names, arguments.seed):
        device = Device(name, encoder, packet_s, arguments.adc_bits, faults, seed)
        stream = device.transmissions(
            wired(blocks(seed), arguments.wiring) if arguments.wiring else blocks(seed)
        )
        first = next(stream, None)  # Any complaint should come before a port is opened.
        firsts.append(first and first[1])
        streams.append(chain([first] if first else [], stream))
    with ExitStack() as stack:
        transports = [
            stack.enter_context(closing(each))
            for each in open_transports(arguments.to, names, wire)
        ]
        for transport, data in zip(transports, firsts, strict=True):
            if not data:
                raise UsageError("there is nothing to send; give more --seconds")
            transport.prepare(data)
            if transport.address:
                print(transport.address, flush=True)
        for transport in transports:
            transport.await_reader()
        play(streams, transports, arguments.speed, packet_s if streams[1:] else 0.0)
    return 0


def _first(seconds: float, blocks: Iterator[Block]) -> Iterator[Block]:
    for block in blocks:
        assert block.times_s is not None
        if not (count := int((block.times_s < seconds).sum())):
            return
        yield block[:count]
