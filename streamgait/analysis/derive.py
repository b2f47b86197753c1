"""What follows from both feet: strides, bouts, forecasts, symmetry, and stances in body weights."""

from operator import attrgetter

from streamgait.analysis.bouts import BoutCounter, Pause
from streamgait.analysis.forecast import build_forecaster
from streamgait.analysis.ledger import Ledger
from streamgait.analysis.rhythm import Rhythm, Tick
from streamgait.analysis.settings import Analysis
from streamgait.analysis.stance import Scales
from streamgait.analysis.strides import StrideTimer, Travel
from streamgait.analysis.symmetry import SymmetryWatch
from streamgait.events import (
    Detail,
    Event,
    Gap,
    HeelStrike,
    Mtc,
    SensorFault,
    Stance,
    Stride,
    ToeCycle,
)
from streamgait.models import Model


class Deriver:
    """Each call's events must have been detected no earlier than those of the call before."""

    def __init__(self, analysis: Analysis, forecaster: Model) -> None:
        self._analysis, self._forecast_model = analysis, forecaster
        self.strides = StrideTimer()
        self.restart()

    def restart(self) -> None:
        """Forget every event so far."""
        analysis = self._analysis
        self.forecaster = build_forecaster(self._forecast_model, analysis.low_mtc_mm)
        self.symmetry = SymmetryWatch(analysis.baseline, analysis.kpca)
        self._scales = Scales(analysis.weight_n)
        self.bouts = BoutCounter()
        self.ledger = Ledger()
        self._rhythm = None if analysis.ahead_ms is None else Rhythm(analysis.ahead_ms / 1000)
        self.strides.restart()

    def take(self, found: list[Event]) -> list[Event]:
        """The feet's events as they would come sample by sample, each before what it entails."""
        found.sort(key=attrgetter("detected_s"))
        if self._rhythm:
            found = self._with_forecasts(found, self._rhythm)
        watching = self._analysis.symmetry
        events: list[Event] = []
        for event in found:
            if isinstance(event, HeelStrike):
                events += self.bouts.add_strike(event)
            if not isinstance(event, Detail):
                events.append(event)
            elif not isinstance(event, Travel):
                events += self._from_detail(event)
                continue
            if isinstance(event, Mtc):
                events += self.forecaster.observe(event)
                self.symmetry.add_clearance(event)
                continue
            if isinstance(event, (Gap, SensorFault)):
                self.symmetry.interrupt()
            for derived in self.strides.observe(event):
                events.append(derived)
                if isinstance(derived, Stride):
                    self.bouts.add_stride(derived)
                    events += self.symmetry.add_stride(derived) if watching else ()
        return events

    def _with_forecasts(self, found: list[Event], rhythm: Rhythm) -> list[Event]:
        """Each tick gives way to the forecast that is then due, if any."""
        events: list[Event] = []
        for event in found:
            rhythm.observe(event)
            events += rhythm.tick(event) if isinstance(event, Tick) else (event,)
        for event in events:
            self.ledger.observe(event)
        return events

    def _from_detail(self, detail: Detail) -> list[Event]:
        shown = self._analysis.details
        if isinstance(detail, Pause):
            return self.bouts.add_pause(detail)
        if isinstance(detail, ToeCycle):
            return [*[detail] * shown, *self.forecaster.observe(detail)]
        assert isinstance(detail, Stance)
        self.symmetry.add_stance(detail)
        if shown or self._analysis.kpca:
            self.symmetry.collect(detail := self._scales.normalise(detail))
        return [detail] if shown else []
