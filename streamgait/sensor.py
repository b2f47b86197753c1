"""One sensor's path from raw rows to events: ring buffer, detector, and the foot that wears it."""

import math
from collections.abc import Container, Sequence

from streamgait.ahead.foresight import Foresight
from streamgait.analysis.bouts import PAUSE_S, Pause
from streamgait.analysis.settings import Analysis
from streamgait.channels import Channel, Side, place_of_imu
from streamgait.detectors import build_detector
from streamgait.detectors.base import FIRST_FAULT, LEFT, OWN, PLACEMENT, STRIKE, Finding
from streamgait.detectors.track import Track
from streamgait.events import Event, Gap, HeelStrike, Placement, SensorFault, ToeOff, seconds
from streamgait.foot import Foot
from streamgait.kernels.ring import FAULT_S, GAP, MISSING, STARTED, fill
from streamgait.models import Model
from streamgait.samples import Floats


class Sensor:
    """Of one side's channels, those that give the events.

    On a leg it speaks for that foot. On the trunk it speaks for both, except for one of the `worn`
    sides, which have sensors of their own.
    """

    def __init__(
        self,
        device: str,
        side: Side,
        channels: Sequence[Channel],
        model: Model,
        analysis: Analysis,
        with_cycles: bool,
        worn: Container[Side],
    ) -> None:
        self.device, self.side, self.model, self._worn = device, side, model, worn
        self._detector = detector = build_detector(model)
        self._stated = place_of_imu(channels, side) if model.sensor == "imu" else ""
        self.place = self._stated
        detector.wear(self._stated)
        inputs = detector.inputs_among(channels, side) or ()
        self._track = Track(channels, side, inputs, model.rate_hz, detector.bridge_s)
        served = channels if detector.gives_toe_off else ()
        self.foot = Foot(side, served, self._track, analysis, with_cycles)
        self.foresight: Foresight | None = None
        if analysis.looks_ahead:
            self.foresight = Foresight(
                device, side, model.sensor, self._track, analysis, self.place
            )
        self._scanned = 0
        self._pause_s = math.inf

    def rescale(self, channels: Sequence[Channel]) -> None:
        """Go on with the same quantities in other units, or along other axes."""
        taps = self._track.taps
        self._track.tap(channels)
        self.foot.rescale(channels)
        if self.model.sensor == "markers" and (taps != self._track.taps).any():
            self._restart(self._scanned)  # The foot would seem to leap.

    def _restart(self, start: int) -> None:
        self._detector.restart()
        self._scanned = start
        if self.foresight:
            self.foresight.restart(start)

    def push(self, times_s: Floats, values: Floats, origin_s: float, events: list[Event]) -> None:
        """Take a block's rows, and append the events that they decide."""
        track, foot, foresight = self._track, self.foot, self.foresight
        row, rows = 0, len(times_s)
        while row < rows:
            start = row
            row, filled, outcome = fill(
                track.state, track.ring, track.taps, times_s, values, origin_s, row, rows
            )
            for side_track in foot.side_tracks:
                side_track.take(times_s, values, origin_s, start, row)
            if outcome == STARTED:
                self._restart(filled)
            elif filled > self._scanned:
                count = self._detector.scan(track.ring, self._scanned, filled)
                self._scanned = filled
                for finding in self._detector.findings(count) if count else ():
                    foot.wake(int(finding[2]), events)
                    if foresight:
                        foresight.advance(int(finding[2]), events)
                    event = self._event(finding)
                    if event.detected_s >= self._pause_s:
                        self._pause(times_s, origin_s, events)
                    if self._report(event, events) and foresight:
                        foresight.observe(event, from_the_trunk=finding[4] != OWN)
                if foot.due_s < math.inf:
                    foot.wake(filled, events)
                if foresight:
                    foresight.advance(filled, events)
            if outcome > STARTED:
                now_s = times_s.item(row if outcome == GAP else row - 1) - origin_s
                foot.report(self._break(outcome, seconds(now_s)), events)
        if times_s.item(-1) - origin_s >= self._pause_s:
            self._pause(times_s, origin_s, events)

    def _report(self, event: Event, events: list[Event]) -> bool:
        """False for the contact of a foot that has a sensor of its own, which is left out."""
        if isinstance(event, Placement):
            self.place = self._stated or event.place
            self.foot.wear(self.place)
            events.append(event)
            return True
        if event.side == self.side:
            self.foot.report(event, events)
        elif event.side in self._worn:
            return False
        else:
            events.append(event)
        if isinstance(event, HeelStrike):
            # Between two microseconds, so that rounding cannot put a sample on either side of it.
            self._pause_s = event.time_s + PAUSE_S - 5e-7
        return True

    def _pause(self, times_s: Floats, origin_s: float, events: list[Event]) -> None:
        """Say that the steps have ended, with the first of these samples that shows it."""
        row = min(int((times_s - origin_s).searchsorted(self._pause_s)), len(times_s) - 1)
        now_s = seconds(times_s.item(row) - origin_s)
        events.append(Pause(self.device, self.side, self._pause_s, now_s, 0))
        self._pause_s = math.inf

    def _event(self, finding: Finding) -> Event:
        kind, position, index, confidence, whose = finding
        detected_s = seconds(self._track.arrival_s(int(index)))
        time_s = min(seconds(max(position, 0.0) / self._track.rate_hz), detected_s)
        confidence = round(confidence * 1e3) / 1e3
        if kind < PLACEMENT:
            side: Side = self.side if whose == OWN else "left" if whose == LEFT else "right"
            contact = HeelStrike if kind == STRIKE else ToeOff
            return contact(self.device, side, time_s, detected_s, confidence)
        head = self.device, self.side, time_s, detected_s
        if kind == PLACEMENT:
            place = self._detector.places[int(whose)]
            return Placement(*head, place, confidence, self._stated or None)
        return SensorFault(*head, self._detector.faults[int(kind) - FIRST_FAULT])

    def _break(self, outcome: int, now_s: float) -> Event:
        since_s = seconds(self._track.field("valid_s" if outcome == MISSING else "changed_s"))
        head = self.device, self.side, since_s, now_s
        if outcome == GAP:
            return Gap(*head, seconds(now_s - since_s))
        if outcome == MISSING:
            return SensorFault(*head, f"dead: no valid value for {FAULT_S:g} s")
        return SensorFault(*head, f"stuck: the same value for {FAULT_S:g} s")
