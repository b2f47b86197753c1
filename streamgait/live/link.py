"""One port's or topic's bytes on their way to packets, in a bounded queue and a share of time."""

import codecs
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from streamgait.channels import Side
from streamgait.intake.layout import Origin
from streamgait.wire import AutoDecoder, Decoder, Packet, make_decoder

MAX_QUEUED_BYTES = 4 * 2**20
MAX_WAIT_S = 3.0
"""Bytes that have waited longer are dropped, the oldest first."""
ITEM_BYTES = 200  # what a queue entry costs beyond its data
SHARE, BURST_S = 0.5, 0.002
"""Beside other links, one may take this share of the time, and at once only this much."""
SHARE_ALONE = 0.9
"""The rest goes to reading ahead, so that a backlog piles up here, where it is bounded."""
PUZZLED_S = 2.0
FEW_LINES, SLOW_S = 6, 10.0
"""A link that has sent fewer lines may only be slow, and gets longer to make sense."""
BACKLOG_BYTES = 4096
"""A read this large found bytes waiting, so its time says nothing of when they were sent."""
SAMPLE_BYTES = 512


@dataclass(frozen=True)
class Route:
    """Where a link's samples go. `named` means that the user chose the device's name."""

    device: str
    side: Side = None
    named: bool = False
    label: str = ""
    """What its topic says of the numbers in a message."""


@dataclass
class ReturnPath:
    """The way back down a link's port. `write` never waits, and says how many bytes went."""

    link: str
    write: Callable[[bytes], int]


class Link:
    def __init__(self, name: str, route: Route, wire: str, messages: bool, now_s: float) -> None:
        self.name, self.route, self.messages = name, route, messages
        self.device = route.device
        """Whose its last packet was."""
        self.origin = Origin(name, route.side, route.label)
        self.speak(wire, partial(make_decoder, wire))
        self.queue: deque[tuple[bytes, float]] = deque()
        self.queued_bytes = 0
        self.busy_until_s = -math.inf
        self.is_taken_over = False
        """Whether another process served it until now."""
        self.notifies = False
        """Whether its bytes come as Bluetooth notifications."""
        self.waking = self.overloaded = False
        self.heard_s = now_s
        self.puzzled_since_s: float | None = None
        self.problem = ""
        """Why its packets were last refused."""
        self.told = ""
        self.has_decoded = False
        """Whether it has given any packet, so that its format is not what is wrong."""
        self._sample = b""

    def speak(self, wire: str, new_decoder: Callable[[], Decoder]) -> None:
        """From now on, its bytes are in this format."""
        self.wire, self._new_decoder, self.decoder = wire, new_decoder, new_decoder()

    def enqueue(self, data: bytes, now_s: float, room: float) -> int:
        """Queue bytes, and return how many older ones had to go for them."""
        self.queue.append((data, now_s))
        self.queued_bytes += len(data) + ITEM_BYTES
        dropped = 0
        while len(self.queue) > 1 and (
            self.queued_bytes > min(MAX_QUEUED_BYTES, room) or now_s - self.queue[0][1] > MAX_WAIT_S
        ):
            dropped += len(self.dequeue()[0])
        return dropped

    def dequeue(self) -> tuple[bytes, float]:
        self.queued_bytes -= len(self.queue[0][0]) + ITEM_BYTES
        return self.queue.popleft()

    def charge(self, start_s: float, stop_s: float, alone: bool) -> None:
        """Count working time against the link's share."""
        share = SHARE_ALONE if alone else SHARE
        self.busy_until_s = (
            max(self.busy_until_s, start_s - BURST_S / share) + (stop_s - start_s) / share
        )

    def decode(self, data: bytes, arrival_s: float) -> list[Packet]:
        """The link counts as puzzled until `understood` is called."""
        self.heard_s = arrival_s
        if self.puzzled_since_s is None:
            self.puzzled_since_s, self._sample = arrival_s, data[:SAMPLE_BYTES]
        elif len(self._sample) < SAMPLE_BYTES:
            self._sample += data[:SAMPLE_BYTES]
        if self.messages:
            return self.decoder.message(data)
        return self.decoder.feed(self.decoder.notified(data) if self.notifies else data)

    @property
    def is_unexplained(self) -> bool:
        """Whether its last bytes gave no samples, and no reason is known."""
        return self.puzzled_since_s is not None and not self.problem

    def is_puzzling(self, now_s: float) -> bool:
        if self.puzzled_since_s is None:
            return False
        slow = len(self._sample) < SAMPLE_BYTES / 2 and self._sample.count(b"\n") < FEW_LINES
        return now_s - self.puzzled_since_s > (SLOW_S if slow and not self.problem else PUZZLED_S)

    def refuse(self, problem: str, arrival_s: float) -> None:
        self.problem = problem
        if self.puzzled_since_s is None:
            self.puzzled_since_s = arrival_s

    def understood(self) -> None:
        self.puzzled_since_s, self.problem = None, ""

    def diagnose(self) -> str:
        """The likely reason why nothing usable arrives, with a sample of what does."""
        probe = AutoDecoder()
        probe.message(self._sample)
        textual = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in self._sample)
        if self.problem:
            cause = self.problem
        elif probe.format and self.wire != "auto" and probe.format != self.wire.partition(":")[0]:
            cause = f"this looks like {probe.format}, not {self.wire}; try --wire {probe.format}"
        elif self._sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            cause = "this is UTF-16 text, which is read only from a file; name the file itself"
        elif self.decoder.complaint:
            cause = self.decoder.complaint
        elif textual > 0.9 * len(self._sample):
            cause = "it sends text, but no regular lines of numbers; see docs/wire-formats.md"
        elif self.messages or self.notifies or self.name.lower().startswith("tcp:"):
            cause = "the format is none that streamgait knows; see --wire in docs/wire-formats.md"
        else:
            cause = "the baud rate is probably wrong (--baud), or the format is unknown (--wire)"
        return f"{cause}. It sent {self._sample[:60]!r}"

    def start_over(self) -> None:
        """Look for the format anew: another device may have been plugged in."""
        self.decoder, self.puzzled_since_s = self._new_decoder(), None
