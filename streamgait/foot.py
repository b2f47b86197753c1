"""One foot's path from raw rows to events: ring buffer, detector, and what reads the ring."""

import math
from collections.abc import Sequence

from streamgait.analysis import clearance
from streamgait.analysis.imu_clearance import ImuClearance
from streamgait.analysis.marker_clearance import MarkerClearance
from streamgait.analysis.meter import Meter
from streamgait.analysis.settings import Analysis
from streamgait.analysis.stance import StanceMeter
from streamgait.analysis.strides import Travel
from streamgait.channels import Channel, Side, columns_of, offers, vector
from streamgait.detectors import build_detector
from streamgait.detectors.base import FIRST_FAULT, STRIKE, TOE_OFF, Finding
from streamgait.detectors.track import Track
from streamgait.events import Event, Gap, HeelStrike, SensorFault, ToeOff, seconds
from streamgait.kernels.ring import FAULT_S, GAP, MISSING, STARTED, fill
from streamgait.models import Model
from streamgait.samples import Floats


class Foot:
    """One sensor gives the events. Any others on the foot only serve the analyses."""

    def __init__(
        self,
        device: str,
        side: Side,
        channels: Sequence[Channel],
        model: Model,
        analysis: Analysis,
        with_cycles: bool,
    ) -> None:
        self.device, self.side, self.model = device, side, model
        self._detector = build_detector(model)
        inputs = self._detector.inputs_among(channels, side) or ()
        self.track = Track(channels, side, inputs, model.rate_hz, self._detector.bridge_s)
        self._scanned = 0
        self._due_s = math.inf
        self._side_tracks: list[Track] = []
        self.meters: list[Meter] = []
        self.has_clearance = False
        self.calibrated: bool | None = None
        if self._detector.gives_toe_off:
            self._fit_meters(channels, analysis, with_cycles)

    def _fit_meters(self, channels: Sequence[Channel], analysis: Analysis, cycles: bool) -> None:
        def track_of(quantities: tuple[str, ...]) -> Track:
            if self.track.quantities[: len(quantities)] == quantities:
                return self.track
            self._side_tracks.append(
                Track(channels, self.side, quantities, clearance.RATE_HZ, 0.105)
            )
            return self._side_tracks[-1]

        if offers(channels, self.side, toe := vector("toe")):
            self.meters.append(MarkerClearance(track_of(toe), cycles))
        elif offers(channels, self.side, imu := vector("acc", "gyr")):
            self.meters.append(ImuClearance(track_of(imu), cycles, analysis.toe_offset_mm))
        self.has_clearance = bool(self.meters)
        if (columns := columns_of(channels, self.side, "force")) and (
            analysis.symmetry or analysis.details
        ):
            self.calibrated = all(channels[column].in_newtons for column in columns)
            self.meters.append(StanceMeter(track_of(("force",)), self.calibrated, analysis.details))

    def rescale(self, channels: Sequence[Channel]) -> None:
        """Go on with the same quantities in other units, or along other axes."""
        taps = self.track.taps
        for track in (self.track, *self._side_tracks):
            track.tap(channels)
        if self.model.sensor == "markers" and (taps != self.track.taps).any():
            self._detector.restart()  # The foot would seem to leap.

    def push(self, times_s: Floats, values: Floats, origin_s: float, events: list[Event]) -> None:
        """Take a block's rows, and append the events that they decide."""
        track = self.track
        row, rows = 0, len(times_s)
        while row < rows:
            start = row
            row, filled, outcome = fill(
                track.state, track.ring, track.taps, times_s, values, origin_s, row, rows
            )
            for side_track in self._side_tracks:
                side_track.take(times_s, values, origin_s, start, row)
            if outcome == STARTED:
                self._detector.restart()
                self._scanned = filled
            elif filled > self._scanned:
                count = self._detector.scan(track.ring, self._scanned, filled)
                self._scanned = filled
                for finding in self._detector.findings(count) if count else ():
                    self._wake_meters(int(finding[2]), events)
                    self._report(self._event(finding), events)
                if self._due_s < math.inf:
                    self._wake_meters(filled, events)
            if outcome > STARTED:
                now_s = times_s.item(row if outcome == GAP else row - 1) - origin_s
                self._report(self._break(outcome, seconds(now_s)), events)

    def flush(self, now_s: float) -> list[Event]:
        """What still waits for this foot's samples."""
        self._due_s = math.inf
        return [event for meter in self.meters for event in meter.flush(now_s)]

    def _report(self, event: Event, events: list[Event]) -> None:
        place = len(events)
        events.append(event)
        for meter in self.meters:
            for made in meter.observe(event):
                if isinstance(made, Travel):  # The stride that a strike ends needs it first.
                    events.insert(place, made)
                    place += 1
                else:
                    events.append(made)
            self._due_s = min(self._due_s, meter.due_s)

    def _wake_meters(self, stop: int, events: list[Event]) -> None:
        """Wake those that wait for a grid point before `stop`."""
        rate_hz = self.track.rate_hz
        if self._due_s * rate_hz + 1 < stop:
            for meter in self.meters:
                if meter.due_s * rate_hz + 1 < stop:
                    index = math.floor(meter.due_s * rate_hz + 1)
                    events += meter.wake(seconds(self.track.arrival_s(index)))
            self._due_s = min(meter.due_s for meter in self.meters)

    def _event(self, finding: Finding) -> Event:
        kind, position, index, confidence = finding
        detected_s = seconds(self.track.arrival_s(int(index)))
        time_s = min(seconds(max(position, 0.0) / self.track.rate_hz), detected_s)
        head = self.device, self.side, time_s, detected_s
        if kind == STRIKE:
            return HeelStrike(*head, round(confidence * 1e3) / 1e3)
        if kind == TOE_OFF:
            return ToeOff(*head, round(confidence * 1e3) / 1e3)
        return SensorFault(*head, self._detector.faults[int(kind) - FIRST_FAULT])

    def _break(self, outcome: int, now_s: float) -> Event:
        since_s = seconds(self.track.field("valid_s" if outcome == MISSING else "changed_s"))
        head = self.device, self.side, since_s, now_s
        if outcome == GAP:
            return Gap(*head, seconds(now_s - since_s))
        if outcome == MISSING:
            return SensorFault(*head, f"dead: no valid value for {FAULT_S:g} s")
        return SensorFault(*head, f"stuck: the same value for {FAULT_S:g} s")
