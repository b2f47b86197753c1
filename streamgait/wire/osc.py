"""Open Sound Control. An address names its numbers, and a bundle's messages are one sample."""

import re
from collections.abc import Iterator
from functools import lru_cache

from pythonosc.osc_message import OscMessage, ParseError

from streamgait.naming.labels import expand_label, is_known, numbered, without_prefix
from streamgait.naming.spellings import guess_clock, side_of
from streamgait.wire.base import (
    MAX_COLUMNS,
    MAX_NAME_LENGTH,
    DelimitedDecoder,
    Packet,
    Row,
    axes,
    packets_of,
)

BUNDLE = b"#bundle\0"
MAX_DEPTH = 4
IMMEDIATELY, UNIX_FROM_NTP_S = 1, 2_208_988_800
KNOWN_ADDRESSES = {
    # x-io's NGIMU, whose magnetometer and barometer follow.
    ("/sensors", 10): (*axes("gyr", "deg/s"), *axes("acc", "g"), *axes("mag", "uT"), "barometer"),
}
"""The column names of makers' messages, by their address and their count of numbers."""
_MESSAGE = re.compile(rb"/[^\0]*\0{1,4},[ihfdsbtTFN]*\0")


class OscDecoder(DelimitedDecoder):
    """Decodes Open Sound Control: one packet a datagram, or a stream framed by SLIP (OSC 1.1)."""

    delimiter = b"\xc0"

    def message(self, data: bytes) -> list[Packet]:
        return packets_of(self._read(data))

    def decode(self, frames: list[bytes]) -> list[Packet]:
        unescaped = (f.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb") for f in frames)
        return packets_of(row for frame in unescaped for row in self._read(frame))

    def _skip_too_long(self, count: int) -> None:
        self.skip(count)  # No complaint, since any other format looks like one endless frame.

    def _read(self, data: bytes) -> list[Row]:
        try:
            rows = list(_rows([data], None, 0))
        except (ValueError, ParseError) as error:
            looks_like_osc = data.startswith(BUNDLE) or _MESSAGE.match(data)
            self.skip(len(data), f"unusable OSC: {error}" if looks_like_osc else "")
            return []
        self.has_begun |= bool(rows)
        return rows


def _rows(elements: list[bytes], time_s: float | None, depth: int) -> Iterator[Row]:
    """The samples among a bundle's elements. A repeated address begins the next sample."""
    sample: dict[str, float] = {}
    for element in elements:
        if element.startswith(BUNDLE) and depth < MAX_DEPTH:
            tag = int.from_bytes(element[8:16])
            own_s = time_s if tag <= IMMEDIATELY else tag / 2**32 - UNIX_FROM_NTP_S
            yield from _rows(list(_elements(element)), own_s, depth + 1)
            continue
        if not _MESSAGE.match(element):
            raise ValueError("it holds something other than messages of numbers and text")
        message = OscMessage(element)
        numbers = [value for value in message.params if isinstance(value, int | float)]
        if len(sample) + len(numbers) > MAX_COLUMNS:
            raise ValueError(f"a sample has over the limit of {MAX_COLUMNS} numbers")
        names = _names(message.address[-MAX_NAME_LENGTH:], len(numbers))
        if sample.keys() & set(names):
            time_s = None  # One time cannot be that of several samples.
            yield _row(sample, None)
            sample = {}
        sample |= zip(names, numbers, strict=True)
    if sample:
        yield _row(sample, time_s)


def _row(sample: dict[str, float], time_s: float | None) -> Row:
    if time_s is not None and not _has_clock(tuple(sample)):
        sample = {"time [s]": time_s} | sample
    return tuple(sample), list(sample.values())


def _elements(bundle: bytes) -> Iterator[bytes]:
    """Split a bundle into its elements.

    python-osc is not used for this, because it replaces a past time tag with the present, and does
    not check the sizes.
    """
    at = 16
    while at < len(bundle):
        start, at = at + 4, at + 4 + int.from_bytes(bundle[at : at + 4])
        if not start < at <= len(bundle):
            raise ValueError("a bundle is cut short")
        yield bundle[start:at]


@lru_cache(maxsize=256)
def _has_clock(names: tuple[str, ...]) -> bool:
    return any(guess_clock(name) is not None for name in names)


@lru_cache(maxsize=1024)
def _names(address: str, count: int) -> tuple[str, ...]:
    if known := KNOWN_ADDRESSES.get((address, count)):
        return known
    levels = address.strip("/").split("/")
    label = without_prefix(" ".join(levels), leads=True)
    if not is_known(label) and is_known(levels[-1]) and all(map(side_of, levels[:-1])):
        label = levels[-1]
    return tuple([label] if count == 1 else expand_label(label, count) or numbered(label, count))
