"""Warns of a foot that gives no steps while the other walks on, and of no foot that only rests."""

import math
from collections import deque

from streamgait.analysis.strides import OTHER_SIDE, SILENT_STRIKES
from streamgait.channels import Side
from streamgait.events import HeelStrike, SensorFault
from streamgait.remarks import Remarks

LONE_STRIKES = 2 * SILENT_STRIKES
"""Strikes of one foot with none of the other. A pivot or a shuffle in a turn has fewer."""
KEPT_STRIKES = 64
"""For each foot. One foot's samples may be some seconds ahead of the other's."""


class LoneFootCheck:
    """Holds back a fault that may be harmless, until the other foot's steps show that it is not."""

    def __init__(self, remarks: Remarks) -> None:
        self.suspects: dict[Side, tuple[SensorFault, str]] = {}
        """Each foot's first fault since its last strike, and the warning that it may become."""
        self._remarks = remarks
        self._strikes_s = {side: deque([-math.inf], KEPT_STRIKES) for side in OTHER_SIDE}

    def suspect(self, fault: SensorFault, warning: str) -> None:
        if fault.side and self._strikes_s[fault.side][-1] <= fault.time_s:
            self.suspects.setdefault(fault.side, (fault, warning))

    def see_strike(self, strike: HeelStrike) -> None:
        if strike.side:
            self.review(strike.side, strike.time_s)
            self.suspects.pop(strike.side, None)
            self._strikes_s[strike.side].append(strike.time_s)

    def review(self, side: Side, until_s: float, strikes: int = LONE_STRIKES) -> None:
        """Warn if the other foot has made so many strikes, up to a time that this one has seen."""
        if side in self.suspects:
            last_s, others_s = self._strikes_s[side][-1], self._strikes_s[OTHER_SIDE[side]]
            if sum(last_s < at_s <= until_s for at_s in others_s) >= strikes:
                fault, warning = self.suspects.pop(side)
                self._remarks.warn("fault", warning, side, key=fault.reason.partition(":")[0])

    def finish(self) -> None:
        """The samples have ended, so a foot that is still without steps has not come back."""
        for side in list(self.suspects):
            self.review(side, math.inf, SILENT_STRIKES)
