"""JSON objects, one a message or one a line, whose keys name the channels."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from streamgait.channels import AXES, VECTORS
from streamgait.naming.spellings import guess_channel, guess_clock, with_axis
from streamgait.wire.base import (
    MAX_COLUMNS,
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    DelimitedDecoder,
    Packet,
)

MAX_DEPTH = 4


class JsonFrames(DelimitedDecoder):
    """Parses documents, for the formats that are written in JSON."""

    longest = MAX_MESSAGE_BYTES

    def message(self, data: bytes) -> list[Packet]:
        try:
            document = orjson.loads(data)
        except orjson.JSONDecodeError:
            return super().message(data)  # perhaps several lines, or not quite JSON
        return self._read_safely(document, len(data))

    def decode(self, frames: list[bytes]) -> list[Packet]:
        packets = []
        for frame in frames:
            # C's printf and Python's json write what JSON has no word for.
            text = (
                frame.removeprefix(b"\xef\xbb\xbf")
                .replace(b"NaN", b"null")
                .replace(b"nan", b"null")
            )
            try:
                packets += self._read_safely(orjson.loads(text), len(frame))
            except orjson.JSONDecodeError as error:
                self.skip(
                    len(frame.strip()), f"not JSON ({error})" * frame.startswith((b"{", b"["))
                )
        return packets

    def _read_safely(self, document: Any, size: int) -> list[Packet]:
        try:
            return self.read(document)
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            self.skip(size, f"unusable JSON: {error}" * isinstance(document, dict | list))
            return []

    def read(self, document: Any) -> list[Packet]:
        raise NotImplementedError


class JsonDecoder(JsonFrames):
    """Takes `{"time": [...], "left_force": [...]}`, the same with single values, nested objects
    such as `{"acc": {"x": ...}}`, vectors as triples, and arrays of such objects."""

    def __init__(self) -> None:
        super().__init__()
        self._plain_names: tuple[str, ...] = ()

    def read(self, document: Any) -> list[Packet]:
        if isinstance(document, dict) and tuple(document) == self._plain_names:
            try:  # The usual message needs no inspection.
                values = np.array(list(document.values()), float)
                if values.ndim == 2:
                    return [Packet(self._plain_names, values.T)]
            except (ValueError, TypeError):
                pass
        objects = document if isinstance(document, list) else [document]
        if not all(isinstance(entry, dict) for entry in objects):
            raise TypeError("it is no object, nor an array of objects")
        packets = [_packet(entry) for entry in objects]
        if len(packets) == 1 and packets[0].names == tuple(objects[0]):
            self._plain_names = packets[0].names
        return packets


def _packet(entries: dict[str, Any]) -> Packet:
    columns = dict(_columns(entries, "", 1))
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"it has over the limit of {MAX_COLUMNS} keys")
    rate_hz = columns.pop("rate_hz", None) or columns.pop("rate", None)
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise ValueError(f"its rate is {rate_hz}")
    if arrays := {name: column for name, column in columns.items() if isinstance(column, list)}:
        count = max(map(len, arrays.values()))
        for name, value in columns.items():
            if name not in arrays and rate_hz and guess_clock(name) in ("", "s"):
                arrays[name] = (value + np.arange(count) / rate_hz).tolist()
        short = [name for name, column in arrays.items() if len(column) < count]
        if any(guess_channel(name) or guess_clock(name) is not None for name in short):
            raise ValueError(f"{short[0]!r} has fewer values than the other arrays")
        columns = {name: column for name, column in arrays.items() if name not in short}
    if not columns:
        raise ValueError("it holds no numbers")
    values = np.array(list(columns.values()), float).reshape(len(columns), -1)
    return Packet(tuple(columns), values.T, rate_hz=rate_hz)


def _columns(entries: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH}")
    for key, value in entries.items():
        name = (prefix + key)[:MAX_NAME_LENGTH]
        if isinstance(value, dict):
            yield from _columns(value, f"{name}_", depth + 1)
        elif isinstance(value, list) and _is_vector(name):
            triples = np.array(value, float).T
            yield from zip((with_axis(name, axis) for axis in AXES), triples.tolist(), strict=True)
        elif not isinstance(value, str):
            yield name, value


def _is_vector(name: str) -> bool:
    guess = None if guess_channel(name) else guess_channel(with_axis(name, "x"))
    return guess is not None and guess.channel.role in VECTORS
