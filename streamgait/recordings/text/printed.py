"""A file of lines as a device prints them, read by the decoder and intake that read its port."""

import re
from collections.abc import Iterator

import numpy as np

from streamgait.errors import DataError
from streamgait.intake.layout import Origin
from streamgait.intake.stream import Intake
from streamgait.intake.timing.clocks import rate_of
from streamgait.intake.units.inference import FirstPass
from streamgait.naming import Hints
from streamgait.naming.labels import is_known
from streamgait.naming.spellings import side_in
from streamgait.recordings.recording import Recording, stem_of
from streamgait.recordings.text.source import TextSource
from streamgait.samples import Block
from streamgait.wire import AutoDecoder
from streamgait.wire.template import split_values
from streamgait.wire.text import TextDecoder

HEAD_CHARACTERS = 2**15
JUDGED_LINES = 40
READ_CHARACTERS = 2**16
RATE_ROWS = 200
_CELL_MARKS = re.compile(r'[\s,;|"]*')
_LABELLED = re.compile(r"[:=(<\[{]|->")


def is_printed(source: TextSource, has_header: bool) -> bool:
    """Whether lines that may pass for a table have labels, or each hold another foot or sensor."""
    head = next(source.pieces(HEAD_CHARACTERS), "")
    lines = head.split("\n")[:-1][-JUDGED_LINES:]
    around = [texts for line in lines if (texts := split_values(line)[::2])[1:]]
    if lines[1:] and all(_CELL_MARKS.fullmatch("".join(texts)) for texts in around):
        return False
    decoder = AutoDecoder()
    packets = decoder.feed(head.encode())[-JUDGED_LINES:]
    kinds = {(packet.side, *filter(is_known, packet.names)) for packet in packets}
    if len({kind[0] for kind in kinds}) > 1 or has_header:
        return len({kind[0] for kind in kinds}) > 1
    labelled = sum(bool(_LABELLED.search("".join(texts[:-1]))) for texts in around)
    return bool(packets) and (len(kinds) > 1 or labelled > len(around) / 2)


def is_unlike_a_table(source: TextSource) -> bool:
    """Whether the text is JSON, or samples that end in some other mark than a line's end."""
    head = next(source.pieces(HEAD_CHARACTERS), "")
    if re.match(r'[\s\[]*\{\s*"', head):
        return True
    return "\n" not in head[-HEAD_CHARACTERS // 4 :] and bool(TextDecoder().feed(head.encode()))


def open_printed(source: TextSource, hints: Hints) -> Recording:
    """As for a table, it is first read until its units are known."""
    first_pass = FirstPass()
    decoder, intake = AutoDecoder(), Intake(hints, source.remarks, first_pass=first_pass)
    first_s: dict[tuple[str, ...], list[float]] = {}
    for block in _blocks(source, decoder, intake):
        assert block.times_s is not None
        times_s = first_s.setdefault(block.channels, [])
        times_s += block.times_s[:RATE_ROWS].tolist() * (len(times_s) < RATE_ROWS)
        if len(times_s) >= RATE_ROWS and all(s.units.are_known for s in intake.sensors):
            break
    if not first_s:
        raise DataError(intake.refusal or decoder.complaint or "the file holds no samples")
    for sensor in intake.sensors:
        sensor.units.end_first_pass()

    def blocks() -> Iterator[Block]:
        return _blocks(source, AutoDecoder(), Intake(hints, source.remarks, first_pass=first_pass))

    rate_hz = rate_of(np.array(max(first_s.values(), key=len)))
    name, kind = stem_of(source.path), f"printed {decoder.format}"
    return Recording(source.path, name, kind, rate_hz, intake.channels, blocks, source.remarks)


def _blocks(source: TextSource, decoder: AutoDecoder, intake: Intake) -> Iterator[Block]:
    origin = Origin(filed=side_in(stem_of(source.path)))
    for text in source.pieces(READ_CHARACTERS):
        if intake.refusal or (decoder.skipped_bytes > READ_CHARACTERS and not decoder.format):
            break
        for packet in decoder.feed(text.encode()):
            intake.add(packet, origin)
            yield from intake.blocks()
    else:
        for packet in decoder.feed(b"\n"):  # The last line may lack its end.
            intake.add(packet, origin)
            yield from intake.blocks()
    intake.end()
    yield from intake.flush()
    if decoder.skipped_bytes and decoder.complaint:
        source.remarks.note("text", f"some lines are left out: {decoder.complaint}")
