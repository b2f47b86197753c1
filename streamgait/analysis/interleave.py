"""Puts the events of two feet that arrive apart in the order of time, for what needs both."""

import math
from enum import Enum, auto

from streamgait.analysis.derive import Deriver
from streamgait.analysis.strides import OTHER_SIDE
from streamgait.channels import SIDES, Side
from streamgait.events import Detail, Event, SensorFault, Symmetry, SymmetryChange

MAX_SKEW_S = 10.0
"""How far one foot's samples may be ahead of the other's: the 8 s for which the intake may hold a
foot back, and 2 s for its link."""
ROUNDING_S = 1e-6
"""Events carry their times to the microsecond, and samples do not."""


class _Told(Enum):
    """How much the caller has been given of a waiting event."""

    NOTHING = auto()
    ITSELF = auto()
    AS_ONE_FOOT = auto()  # also all that follows from it without the other foot


class Interleaver:
    """A foot's own events pass at once. What follows from one waits for the other foot's samples.

    No event waits longer than MAX_SKEW_S. The foot that it waited for is then absent, and nothing
    waits for that one until it has caught up.

    A foot that is alone so far may stay so, and never waits. Its first events are kept, so that the
    analyses can begin again with both feet if the other joins in time.
    """

    def __init__(self, deriver: Deriver) -> None:
        self._deriver = deriver
        self._reached_s: dict[Side, float] = {}
        self._absent: Side = None
        self._waiting: list[tuple[Event, _Told]] = []
        self._opening: list[Event] | None = []

    def expect(self, side: Side) -> None:
        """Note that the left or the right foot has blocks of its own."""
        self._reached_s[side] = -math.inf
        if len(self._reached_s) == 2:
            if self._opening:
                self._deriver.restart()
                self._waiting = [(event, _Told.AS_ONE_FOOT) for event in self._opening]
            self.forget_opening()

    def forget_opening(self) -> None:
        """From now on, the analyses cannot begin again."""
        self._opening = None

    def take(self, side: Side, from_s: float, to_s: float, found: list[Event]) -> list[Event]:
        """The events to report, now that a foot's samples between these times gave `found`."""
        self._reached_s[side] = to_s
        other_s = self._reached_s.get(OTHER_SIDE[side])
        if other_s is None:
            if to_s > MAX_SKEW_S:
                self._opening = None
            elif self._opening is not None:
                self._opening += found
            return self._deriver.take(found) if found else found
        if side == self._absent and other_s - to_s <= MAX_SKEW_S:
            self._absent = None
        if found:
            self._waiting += [(event, _Told.NOTHING) for event in found]
            self._waiting.sort(key=_place)
        elif not self._waiting:
            return found
        if self._absent or other_s - from_s > MAX_SKEW_S:
            return self.flush()
        behind_s, ahead_s = sorted((to_s, other_s))
        events = self._release(behind_s + ROUNDING_S)
        if self._waiting and ahead_s - self._waiting[0][0].detected_s > MAX_SKEW_S:
            self._absent = side if to_s < other_s else OTHER_SIDE[side]
            events = sorted(events + self.flush(), key=lambda event: event.detected_s)
        return events

    def flush(self) -> list[Event]:
        """All that waits, as if the foot that is behind had nothing to add."""
        return self._release(math.inf)

    def _release(self, until_s: float) -> list[Event]:
        events: list[Event] = []
        waiting, self._waiting = self._waiting, []
        for event, told in waiting:
            if event.detected_s <= until_s:
                events += _untold(event, told, self._deriver.take([event]))
                continue
            if told is _Told.NOTHING and not isinstance(event, Detail):
                events.append(event)
                told = _Told.ITSELF
            self._waiting.append((event, told))
        return events


def _place(entry: tuple[Event, _Told]) -> tuple[float, int]:
    """Of two events at one time the left comes first, as in a block of both feet."""
    return entry[0].detected_s, SIDES.index(entry[0].side)


def _untold(event: Event, told: _Told, entailed: list[Event]) -> list[Event]:
    if told is _Told.NOTHING:
        return entailed
    others = [other for other in entailed if other is not event]
    if told is _Told.ITSELF:
        return others
    return [other for other in others if isinstance(other, (SensorFault, Symmetry, SymmetryChange))]
