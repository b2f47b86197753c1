"""What every judge is: it looks at one sensor's last seconds, and says how to read them."""

from abc import ABC, abstractmethod
from typing import ClassVar

from streamgait.channels import Channel
from streamgait.intake.columns import Columns
from streamgait.naming import Hints
from streamgait.remarks import Remarks
from streamgait.samples import Floats

WINDOW_S = 8.0
"""How much a judge sees, and the longest that a sample waits: three very slow strides."""
PATIENCE_S = 6.0
"""For this long a stream in doubt waits even at rest, since most start with a walk soon."""


class SignalCheck(ABC):
    """`channels` carry the units and axes as judged so far.

    Samples wait while it `holds`. One that `expects` a walk to settle a doubt wants to see it begin
    before it goes on. It is next asked once the stream is `due_s` old, until it is `done`.
    A `doubt` that remains is one that a file is refused for. While it `withholds`, no sample goes
    on, and a remark says why.
    """

    settles_units: ClassVar[bool] = True

    def __init__(
        self, channels: list[Channel], columns: Columns, hints: Hints, remarks: Remarks
    ) -> None:
        self.channels, self._remarks = channels, remarks
        self.holds = self.expects = self.done = self.corrects = self.withholds = False
        self.due_s = 0.0
        self.doubt = ""
        self.passed_s: float | None = None
        """Up to when samples have gone on already, if any have."""
        self._begin(columns, hints)

    @abstractmethod
    def _begin(self, columns: Columns, hints: Hints) -> None: ...

    @abstractmethod
    def consider(self, times_s: Floats, values: Floats, now_s: float, last: bool) -> None:
        """Look at the window of its own columns. After the `last`, no more will come."""

    @abstractmethod
    def correct(self, times_s: Floats, values: Floats, columns: tuple[int, ...]) -> Floats | None:
        """While it `corrects`, its columns of these rows as they should be, or None if they are."""
