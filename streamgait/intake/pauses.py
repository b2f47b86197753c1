"""Notices a device that prints only while its sensor is loaded."""

import math

from streamgait.remarks import Remarks

SWING_S = (0.15, 1.5)
STANCE_S = (0.2, 2.5)
"""How long each phase lasts, from running to very slow walking."""
IN_A_ROW = 4
"""A radio loses samples too, but not in the rhythm of a walk."""


class Pauses:
    def __init__(self, remarks: Remarks) -> None:
        self.noticed = False
        self._remarks = remarks
        self._resumed_s, self._count = -math.inf, 0

    def note(self, from_s: float, to_s: float) -> None:
        """Note that no sample came between these times."""
        if not to_s - from_s > SWING_S[0]:
            return
        like_a_stride = (
            STANCE_S[0] < from_s - self._resumed_s < STANCE_S[1] and to_s - from_s < SWING_S[1]
        )
        self._resumed_s, self._count = to_s, self._count + 1 if like_a_stride else 1
        if self._count == IN_A_ROW:
            self.noticed = True
            self._remarks.warn(
                "rate",
                "samples stop in every swing, as from a device that prints only under load, so "
                "steps are missed or mistimed; print every reading, also those without load",
            )
