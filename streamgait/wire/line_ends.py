"""Where a printed line ends, for devices that mark it with something other than a line feed."""

import re

from streamgait.wire.template import split_values

LONGEST_BYTES = 256
"""Text that runs on for this long is searched for a mark. At 50 Hz that is under 1.5 s."""
FEWEST_LINES = 2
_MARKS = "#\0\x03*!$@~&%/\\>)]}<;|"
_SEPARATORS = ";|/"
_ENDLESS = re.compile(rb"[^\n]{%d}" % LONGEST_BYTES)


class LineEnds:
    def __init__(self) -> None:
        self._table = bytes.maketrans(b"\r", b"\n")
        self._rest = b""
        self._searching = True
        self.complaint = ""

    def usual(self, data: bytes) -> bytes:
        """The bytes with a line feed at each line's end."""
        data, self._rest = (self._rest + data).translate(self._table), b""
        return data

    def learn(self, data: bytes) -> bytes:
        """The same, while the ends are in doubt. An unfinished line is kept back."""
        data = self.usual(data)
        if not self._searching:
            return data
        if endless := _ENDLESS.search(data):
            self._searching = False
            if mark := _mark_in(endless[0].decode("latin-1")):
                self._table = bytes.maketrans(b"\r" + mark.encode(), b"\n\n")
                return self.usual(data)
            if endless[0].isascii() and b"\n" not in data[endless.end() :]:
                self.complaint = "no line end was seen; end each sample with one, as println does"
            return data
        whole, end, self._rest = data.rpartition(b"\n")
        return whole + end


def _mark_in(text: str) -> str:
    """The mark that cuts text into pieces of one template."""
    for mark in _MARKS:
        pieces = [split_values(piece)[::2] for piece in text.split(mark)[1:-1]]
        if len(pieces) < FEWEST_LINES or any(piece != pieces[0] for piece in pieces):
            continue
        # Lone numbers between separators may be one long line, of many sensors.
        if len(pieces[0]) > 1 and (mark not in _SEPARATORS or "".join(pieces[0]).strip()):
            return mark
    return ""
