"""Puts the events of two feet that arrive apart in the order of time, for what needs both.

What follows from both feet: strides, bouts, forecasts, symmetry, and stances in body weights.
"""

import math
from enum import Enum, auto
from operator import attrgetter

from streamgait.analysis.clearance.forecast import build_forecaster
from streamgait.analysis.meters import Scales
from streamgait.analysis.notices import Notice, Pause, Report, StrideLength, SwingTick
from streamgait.analysis.prediction.rhythm import ForecastTally, Rhythm
from streamgait.analysis.settings import Analysis
from streamgait.analysis.strides import OTHER_SIDE, BoutCounter, StrideTimer
from streamgait.analysis.symmetry import SymmetryMonitor
from streamgait.channels import SIDES, Side
from streamgait.events import (
    Detail,
    Event,
    Gap,
    HeelStrike,
    Mtc,
    SensorFault,
    Stance,
    Stride,
    Symmetry,
    SymmetryChange,
    ToeCycle,
)
from streamgait.models import Model


class GaitAnalyser:
    """Each call's events must have been detected no earlier than those of the call before."""

    def __init__(self, analysis: Analysis, forecaster: Model) -> None:
        self._analysis, self._forecast_model = analysis, forecaster
        self.strides = StrideTimer()
        self.restart()

    def restart(self) -> None:
        """Forget every event so far."""
        analysis = self._analysis
        self.forecaster = build_forecaster(self._forecast_model, analysis.low_mtc_mm)
        self.symmetry = SymmetryMonitor(analysis.baseline, analysis.kpca)
        self._scales = Scales(analysis.weight_n)
        self.bouts = BoutCounter()
        self.tally = ForecastTally()
        self._rhythm = None if analysis.ahead_ms is None else Rhythm(analysis.ahead_ms / 1000)
        self.strides.restart()

    def take(self, reports: list[Report]) -> list[Event]:
        """The sensors' events in the order of their detection, each before what follows from it."""
        reports.sort(key=attrgetter("detected_s"))
        events: list[Event] = []
        for report in reports:
            if isinstance(report, Notice):
                self._add_notice(report, events)
            else:
                self._add_event(report, events)
        return events

    def _add_notice(self, notice: Notice, events: list[Event]) -> None:
        if isinstance(notice, StrideLength):
            self._add_strides(self.strides.add_length(notice), events)
        elif isinstance(notice, Pause):
            events += self.bouts.add_pause(notice)
        elif isinstance(notice, SwingTick) and self._rhythm:
            for forecast in self._rhythm.tick(notice):
                self._add_event(forecast, events)

    def _add_event(self, event: Event, events: list[Event]) -> None:
        if isinstance(event, Detail):
            events += self._from_detail(event)
            return
        if self._rhythm:
            self._rhythm.observe(event)
            self.tally.observe(event)
        if isinstance(event, HeelStrike):
            events += self.bouts.add_strike(event)
        events.append(event)
        if isinstance(event, Mtc):
            events += self.forecaster.observe(event)
            self.symmetry.add_clearance(event)
            return
        if isinstance(event, (Gap, SensorFault)):
            self.symmetry.interrupt()
        if derived := self.strides.observe(event):
            self._add_strides(derived, events)

    def _add_strides(self, derived: list[Event], events: list[Event]) -> None:
        """Append what the stride timer gave, and count each stride towards bouts and symmetry."""
        for event in derived:
            events.append(event)
            if isinstance(event, Stride):
                self.bouts.add_stride(event)
                events += self.symmetry.add_stride(event) if self._analysis.symmetry else ()

    def _from_detail(self, detail: Detail) -> list[Event]:
        shown = self._analysis.details
        if isinstance(detail, ToeCycle):
            return [*[detail] * shown, *self.forecaster.observe(detail)]
        assert isinstance(detail, Stance)
        self.symmetry.add_stance(detail)
        if shown or self._analysis.kpca:
            self.symmetry.collect(detail := self._scales.normalise(detail))
        return [detail] if shown else []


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

    def __init__(self, analyser: GaitAnalyser) -> None:
        self._analyser = analyser
        self._reached_s: dict[Side, float] = {}
        self._absent: Side = None
        self._waiting: list[tuple[Report, _Told]] = []
        self._opening: list[Report] | None = []

    def expect(self, side: Side) -> None:
        """Note that the left or the right foot has blocks of its own."""
        self._reached_s[side] = -math.inf
        if len(self._reached_s) == 2:
            if self._opening:
                self._analyser.restart()
                self._waiting = [(event, _Told.AS_ONE_FOOT) for event in self._opening]
            self.forget_opening()

    def forget_opening(self) -> None:
        """From now on, the analyses cannot begin again."""
        self._opening = None

    def take(self, side: Side, from_s: float, to_s: float, found: list[Report]) -> list[Event]:
        """The events to report, now that a foot's samples between these times gave `found`."""
        self._reached_s[side] = to_s
        other_s = self._reached_s.get(OTHER_SIDE[side])
        if other_s is None:
            if to_s > MAX_SKEW_S:
                self._opening = None
            elif self._opening is not None:
                self._opening += found
            return self._analyser.take(found) if found else []
        if side == self._absent and other_s - to_s <= MAX_SKEW_S:
            self._absent = None
        if found:
            self._waiting += [(event, _Told.NOTHING) for event in found]
            self._waiting.sort(key=_place)
        elif not self._waiting:
            return []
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
                events += _untold(event, told, self._analyser.take([event]))
                continue
            if told is _Told.NOTHING and not isinstance(event, Notice | Detail):
                events.append(event)
                told = _Told.ITSELF
            self._waiting.append((event, told))
        return events


def _place(entry: tuple[Report, _Told]) -> tuple[float, int]:
    """Of two events at one time the left comes first, as in a block of both feet."""
    return entry[0].detected_s, SIDES.index(entry[0].side)


def _untold(event: Report, told: _Told, entailed: list[Event]) -> list[Event]:
    if told is _Told.NOTHING:
        return entailed
    others = [other for other in entailed if other is not event]
    if told is _Told.ITSELF:
        return others
    return [other for other in others if isinstance(other, (SensorFault, Symmetry, SymmetryChange))]
