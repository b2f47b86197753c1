"""Times the strides from both feet's contacts, and groups them into walking bouts.

`StrideTimer` gives the stride, stance, swing, step and double support times. `BoutCounter` sums up
each walk from its first strike to its last, of which a day's recording has many.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from streamgait.analysis.notices import Pause, StrideLength
from streamgait.channels import SIDES, Side
from streamgait.events import Bout, Event, Gap, HeelStrike, SensorFault, Stride, ToeOff, seconds

MAX_STRIDE_S = 3.5
"""A longer time between two strikes is a pause."""
SILENT_STRIKES = 4
"""A foot's sensor is reported as silent after this many strikes of the other foot alone."""
OTHER_SIDE: dict[Side, Side] = {"left": "right", "right": "left"}


@dataclass(slots=True)
class _StrideState:
    """What the `StrideTimer` remembers of one foot's current stride."""

    strikes: int = 0
    strike_s: float | None = None
    toe_off_s: float | None = None
    other_strikes: int = 0  # the other foot's, since this one's last
    other_toe_off_s: float | None = None  # the other foot's first since this one's strike
    fault_known: bool = False
    length: StrideLength | None = None
    waiting: Stride | None = None  # a finished stride whose length is still to come


class StrideTimer:
    """Measures a stride at each heel strike, but never across a gap, a fault or a pause."""

    def __init__(self) -> None:
        self._present_from_s: dict[Side, float] = {}
        self.restart()

    def restart(self) -> None:
        """Forget the events so far, but not which sides have a sensor."""
        self._legs = {side: _StrideState() for side in SIDES}

    def expect(self, side: Side, from_s: float = -math.inf) -> None:
        """Note that this side has a sensor, whose silence would be a fault from this time on."""
        self._present_from_s[side] = from_s

    def observe(self, event: Event) -> list[Event]:
        """Take an event, and return the stride or the fault that follows from it, if any."""
        leg = self._legs[event.side]
        other = self._legs[OTHER_SIDE[event.side]] if event.side else _StrideState()
        if isinstance(event, HeelStrike):
            return self._strike(event, leg, other)
        if isinstance(event, ToeOff):
            if leg.toe_off_s is not None:  # A strike was missed, and the stride would be two.
                leg.strike_s = None
            leg.toe_off_s = event.time_s
            if other.other_toe_off_s is None:
                other.other_toe_off_s = event.time_s
        elif isinstance(event, (Gap, SensorFault)):
            for side, own in self._legs.items():
                if own is leg or self._comes_from_trunk(side):
                    own.strike_s = own.toe_off_s = None
            leg.fault_known |= isinstance(event, SensorFault)
        return []

    def add_length(self, length: StrideLength) -> list[Event]:
        """Note a stride's length, and return that stride if it has been waiting for it."""
        leg = self._legs[length.side]
        waiting, leg.waiting, leg.length = leg.waiting, None, length
        return [_with_length(waiting, length)] if waiting else []

    def _comes_from_trunk(self, side: Side) -> bool:
        """Whether this side has no sensor of its own, so its contacts come from the trunk."""
        return bool(self._present_from_s) and side not in self._present_from_s

    def _strike(self, event: HeelStrike, leg: _StrideState, other: _StrideState) -> list[Event]:
        events: list[Event] = []
        # Three steps of the other foot in one stride mean that this one's were missed.
        unbroken = leg.other_strikes < 3
        if self._comes_from_trunk(event.side):
            # Unless the sides alternate, one was mistaken or a step was missed.
            unbroken = leg.other_strikes == 1
        if leg.strike_s is not None and event.time_s - leg.strike_s < MAX_STRIDE_S and unbroken:
            stride = _stride(event, leg.strike_s, leg, other)
            if not leg.length or leg.length.strike_s != event.time_s:
                events.append(stride)
            elif leg.length.is_pending:
                leg.waiting = stride
            else:
                events.append(_with_length(stride, leg.length))
        leg.strikes += 1
        leg.strike_s, leg.toe_off_s, leg.other_toe_off_s = event.time_s, None, None
        leg.other_strikes, leg.fault_known = 0, False
        other.other_strikes += 1
        if other.other_strikes == SILENT_STRIKES and not other.fault_known and event.side:
            side = OTHER_SIDE[event.side]
            if event.detected_s >= self._present_from_s.get(side, math.inf):
                reason = "silent: no steps while the other foot walks"
                events.append(
                    SensorFault(event.device, side, event.time_s, event.detected_s, reason)
                )
        return events


def _with_length(stride: Stride, length: StrideLength) -> Stride:
    if length.length_m is None:
        return replace(stride, detected_s=length.detected_s)
    length_m, speed_m_s = round(length.length_m, 3), round(length.length_m / stride.stride_s, 3)
    return replace(stride, detected_s=length.detected_s, length_m=length_m, speed_m_s=speed_m_s)


def _stride(end: HeelStrike, start_s: float, leg: _StrideState, other: _StrideState) -> Stride:
    stance_s = swing_s = double_support_s = step_s = None
    if other.strike_s is not None and start_s < other.strike_s < end.time_s:
        step_s = seconds(end.time_s - other.strike_s)
    if leg.toe_off_s is not None and start_s < leg.toe_off_s < end.time_s:
        stance_s, swing_s = seconds(leg.toe_off_s - start_s), seconds(end.time_s - leg.toe_off_s)
        lifted_s, landed_s = leg.other_toe_off_s, other.strike_s
        if lifted_s and landed_s and start_s <= lifted_s < landed_s <= leg.toe_off_s:
            double_support_s = seconds(stance_s - (landed_s - lifted_s))
    return Stride(
        end.device,
        end.side,
        end.time_s,
        end.detected_s,
        leg.strikes,
        seconds(end.time_s - start_s),
        stance_s,
        swing_s,
        double_support_s,
        step_s,
    )


PAUSE_S = MAX_STRIDE_S
"""A bout ends after this long without a strike."""
MIN_STRIDES = 2
"""The fewest strides of one foot in a bout, as in Mobilise-D's definition. Fewer are only a change
of position."""
MEASURED_SHARE = 0.5
"""A foot gives a distance if this share of its strides have a length. The others count as the mean
of those."""


@dataclass(slots=True)
class _BoutTotals:
    """One foot's totals in the current bout. `measured` counts the strides with a length."""

    strikes: int = 0
    strides: int = 0
    strides_s: float = 0.0
    measured: int = 0
    measured_m: float = 0.0


class BoutCounter:
    """Groups strikes and strides into walking bouts, and makes a `Bout` event as each one ends."""

    def __init__(self) -> None:
        self._feet: defaultdict[Side, _BoutTotals] = defaultdict(_BoutTotals)
        self._first: HeelStrike | None = None
        self._last_s = -math.inf

    def add_strike(self, strike: HeelStrike) -> list[Event]:
        """Count a strike. After a pause that no sensor has reported, first end the last bout."""
        ended = self.end(strike.detected_s) if strike.time_s - self._last_s > PAUSE_S else []
        self._first = self._first or strike
        self._last_s = max(self._last_s, strike.time_s)
        self._feet[strike.side].strikes += 1
        return ended

    def add_stride(self, stride: Stride) -> None:
        if self._first:
            foot = self._feet[stride.side]
            foot.strides += 1
            foot.strides_s += stride.stride_s
            foot.measured += stride.length_m is not None
            foot.measured_m += stride.length_m or 0.0

    def add_pause(self, pause: Pause) -> list[Event]:
        """End the bout, unless another sensor has seen a later strike."""
        is_last = seconds(pause.time_s - PAUSE_S + 1e-6) >= self._last_s
        return self.end(pause.detected_s) if is_last else []

    def end(self, now_s: float) -> list[Event]:
        """End the current bout, and return its event if it had enough strides."""
        first, self._first = self._first, None
        feet = [foot for side, foot in self._feet.items() if side] or list(self._feet.values())
        self._feet.clear()
        if not first or max(foot.strides for foot in feet) < MIN_STRIDES:
            return []
        strikes = sum(foot.strikes for foot in feet)
        stride_s = sum(foot.strides_s for foot in feet) / sum(foot.strides for foot in feet)
        distances_m = [
            foot.measured_m / foot.measured * foot.strides
            for foot in feet
            if foot.measured and foot.measured >= MEASURED_SHARE * foot.strides
        ]
        return [
            Bout(
                first.device,
                None,
                first.time_s,
                now_s,
                seconds(self._last_s - first.time_s),
                strikes if feet[1:] else 2 * strikes - 1,
                round(120 / stride_s, 2),
                round(sum(distances_m) / len(distances_m), 2) if distances_m else None,
            )
        ]
