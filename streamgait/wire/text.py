"""Text lines, as for the Arduino Serial Plotter: bare numbers, or `label:value`."""

import math
import re

from streamgait.naming.spellings import guess_channel, guess_clock
from streamgait.wire.base import (
    MAX_COLUMNS,
    MAX_NAME_LENGTH,
    DelimitedDecoder,
    Packet,
    Row,
    packets_of,
)

SIGHTINGS = 3
"""A set of fields counts once it has come this often, unlike a cut line or boot text."""
MAX_SHAPES = 8
_PREFIX = re.compile(r"^[#$>]\w*=")
_AROUND_COLON = re.compile(r"\s*[:=]\s*")
_BEFORE_UNIT = re.compile(r"\s+(?=[\[(])")
_NUMBERS = tuple(str(number + 1) for number in range(MAX_COLUMNS))


class TextDecoder(DelimitedDecoder):
    proof_samples = SIGHTINGS

    def __init__(self) -> None:
        super().__init__()
        self._in_json = False
        self._header: tuple[str, ...] = ()
        self._shapes: dict[tuple[str, ...], None] = {}
        self._waiting: list[tuple[Row, int]] = []

    def feed(self, data: bytes) -> list[Packet]:
        return super().feed(data.replace(b"\r", b"\n"))

    def decode(self, frames: list[bytes]) -> list[Packet]:
        rows: list[Row] = []
        for line in frames:
            if not self._shapes and line.strip() in (b"{", b"["):  # Its numbers are no samples.
                self.complaint = "in a stream, JSON must come as one object a line"
                self._in_json = True
            row = self._parse(line.decode(errors="replace").lstrip("\ufeff"))
            if row is None or self._in_json:
                self.skip(len(line.strip()))
            elif row[0] in self._shapes:
                rows.append(row)
            else:
                rows += self._admit(row, len(line))
        return packets_of(rows)

    def _admit(self, row: Row, size: int) -> list[Row]:
        self._waiting.append((row, size))
        alike = [waiting for waiting, _ in self._waiting if waiting[0] == row[0]]
        if len(alike) < SIGHTINGS:
            if len(self._waiting) > 2 * MAX_SHAPES:
                self.skip(self._waiting.pop(0)[1])
            return []
        self._waiting = [entry for entry in self._waiting if entry[0][0] != row[0]]
        self._shapes = dict.fromkeys([*self._shapes, row[0]][-MAX_SHAPES:])
        return alike

    def _parse(self, line: str) -> Row | None:
        if line[:1] in "#$>":
            line = _PREFIX.sub("", line).lstrip("#$>")
        if " " in line or "=" in line or "\t" in line:
            line = _AROUND_COLON.sub(":", _BEFORE_UNIT.sub("", line))
        if not (fields := line.replace(",", " ").replace(";", " ").split()):
            return None
        if len(fields) > MAX_COLUMNS:
            self.skip(0, f"a line has over the limit of {MAX_COLUMNS} fields")
            return None
        unlabelled = self._header if len(self._header) == len(fields) else _NUMBERS
        names, values = [], []
        for field, bare in zip(fields, unlabelled, strict=False):
            label, _, text = field.rpartition(":")
            name = label[:MAX_NAME_LENGTH] or bare
            try:
                values.append(math.nan if text == "ovf" else float(text))
                names.append(name)
            except ValueError:
                if not label or guess_channel(name) or guess_clock(name) is not None:
                    self._note_header(line, fields)
                    return None
        return (tuple(names), values) if values else None

    def _note_header(self, line: str, fields: list[str]) -> None:
        """Words may be a header, which names the bare numbers that follow."""
        names = tuple(field[:MAX_NAME_LENGTH] for field in fields)
        if ":" not in line and any(map(guess_channel, names)):
            self._header = names
