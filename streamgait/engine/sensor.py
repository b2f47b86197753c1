"""One side's path from rows of samples to events: the signal buffer, the detector and the meters.

A `Sensor` finds the contacts. Its `FootMeters` measure clearance, stride length and force around
those contacts.
"""

import math
from collections.abc import Container, Sequence

from streamgait.analysis.clearance import swing
from streamgait.analysis.clearance.imu import ImuClearance
from streamgait.analysis.clearance.markers import MarkerClearance
from streamgait.analysis.meters import Meter, StanceMeter
from streamgait.analysis.notices import Pause, Report
from streamgait.analysis.prediction.predictor import StrikePredictor
from streamgait.analysis.settings import Analysis
from streamgait.analysis.strides import PAUSE_S
from streamgait.channels import Channel, Side, columns_of, has_quantities, place_of_imu, vector
from streamgait.detectors import build_detector
from streamgait.detectors.base import FIRST_FAULT, LEFT, OWN, PLACEMENT, STRIKE, Finding
from streamgait.detectors.buffer import SignalBuffer
from streamgait.events import Event, Gap, HeelStrike, Placement, SensorFault, ToeOff, seconds
from streamgait.kernels.ring import FAULT_S, GAP, MISSING, STARTED, fill
from streamgait.models import Model
from streamgait.samples import Floats

BRIDGE_S = 0.105
"""The longest hole that is interpolated in a signal that only the meters read: ten frames."""


class FootMeters:
    """Runs the meters that measure one foot's toe clearance, stride length and stance force.

    A meter reads the detector's `buffer` if that holds the quantities it needs. Otherwise it gets
    one of the `extra_buffers`, which are filled from the foot's other channels.
    """

    def __init__(
        self,
        side: Side,
        channels: Sequence[Channel],
        buffer: SignalBuffer,
        analysis: Analysis,
        with_cycles: bool,
    ) -> None:
        def buffer_of(quantities: tuple[str, ...]) -> SignalBuffer:
            if buffer.quantities[: len(quantities)] == quantities:
                return buffer
            extra = SignalBuffer(channels, side, quantities, swing.RATE_HZ, BRIDGE_S)
            self.extra_buffers.append(extra)
            return extra

        self._buffer = buffer
        self.extra_buffers: list[SignalBuffer] = []
        self.meters: list[Meter] = []
        self.due_s = math.inf
        self.calibrated: bool | None = None
        place = place_of_imu(channels, side)
        if has_quantities(channels, side, toe := vector("toe")):
            self.meters.append(MarkerClearance(buffer_of(toe), with_cycles))
        elif has_quantities(channels, side, imu := vector("acc", "gyr")) and place in (
            "",
            "foot",
            "shank",
        ):
            self.meters.append(ImuClearance(buffer_of(imu), with_cycles, analysis.toe_offset_mm))
        self.has_clearance = bool(self.meters)
        columns = columns_of(channels, side, "force")
        if columns and (analysis.symmetry or analysis.details):
            self.calibrated = all(channels[column].in_newtons for column in columns)
            force = buffer_of(("force",))
            self.meters.append(StanceMeter(force, self.calibrated, analysis.details))
        self.set_placement(place)

    def rescale(self, channels: Sequence[Channel]) -> None:
        for buffer in self.extra_buffers:
            buffer.map_columns(channels)

    def set_placement(self, place: str) -> None:
        """Note where this side's IMU is worn."""
        for meter in self.meters:
            if isinstance(meter, ImuClearance):
                meter.place = place

    def report(self, event: Event, reports: list[Report]) -> None:
        """Append a contact, gap or fault to `reports`, with what the meters measure from it."""
        measured: list[Event] = []
        for meter in self.meters:
            measured += meter.observe(event)
            self.due_s = min(self.due_s, meter.due_s)
        self._collect_lengths(reports)  # The stride that a strike ends needs its length first.
        reports.append(event)
        reports += measured

    def wake(self, stop: int, reports: list[Report]) -> None:
        """Wake the meters that wait for a grid point before `stop`."""
        rate_hz = self._buffer.rate_hz
        if self.due_s * rate_hz + 1 < stop:
            for meter in self.meters:
                if meter.due_s * rate_hz + 1 < stop:
                    index = math.floor(meter.due_s * rate_hz + 1)
                    measured = meter.wake(seconds(self._buffer.arrival_s(index)))
                    self._collect_lengths(reports)
                    reports += measured
            self.due_s = min(meter.due_s for meter in self.meters)

    def flush(self, now_s: float, reports: list[Report]) -> None:
        """Report as unknown the stride lengths that still wait for this foot's samples."""
        self.due_s = math.inf
        for meter in self.meters:
            meter.flush(now_s)
        self._collect_lengths(reports)

    def _collect_lengths(self, reports: list[Report]) -> None:
        for meter in self.meters:
            if meter.lengths:
                reports += meter.lengths
                meter.lengths.clear()


class Sensor:
    """Finds the contacts in one side's channels, and passes them to its meters and predictor.

    A sensor on a leg reports that foot's contacts. One on the trunk reports those of both feet,
    except for a foot among `sensor_sides`, which has a sensor of its own.
    """

    def __init__(
        self,
        device: str,
        side: Side,
        channels: Sequence[Channel],
        model: Model,
        analysis: Analysis,
        with_cycles: bool,
        sensor_sides: Container[Side],
    ) -> None:
        self.device, self.side, self.model, self._sensor_sides = device, side, model, sensor_sides
        self._detector = detector = build_detector(model)
        self._stated_place = place_of_imu(channels, side) if model.sensor == "imu" else ""
        self.place = self._stated_place
        detector.set_placement(self._stated_place)
        inputs = detector.inputs_among(channels, side) or ()
        self._buffer = SignalBuffer(channels, side, inputs, model.rate_hz, detector.bridge_s)
        measurable = channels if detector.gives_toe_off else ()
        self.foot = FootMeters(side, measurable, self._buffer, analysis, with_cycles)
        self.predictor: StrikePredictor | None = None
        if analysis.looks_ahead:
            self.predictor = StrikePredictor(
                device, side, model.sensor, self._buffer, analysis, self.place
            )
        self._scanned = 0
        self._pause_s = math.inf

    @property
    def components(self) -> list[object]:
        trackers = self.predictor.trackers if self.predictor else []
        return [self._buffer, self._detector, *self.foot.meters, *trackers]

    def rescale(self, channels: Sequence[Channel]) -> None:
        """Continue with the same quantities in other units, or along other axes."""
        column_map = self._buffer.column_map
        self._buffer.map_columns(channels)
        self.foot.rescale(channels)
        if self.model.sensor == "markers" and (column_map != self._buffer.column_map).any():
            self._restart(self._scanned)  # Otherwise the markers would seem to jump.

    def _restart(self, start: int) -> None:
        self._detector.restart()
        self._scanned = start
        if self.predictor:
            self.predictor.restart(start)

    def push(self, times_s: Floats, values: Floats, origin_s: float, reports: list[Report]) -> None:
        """Take a block's rows, and append the events that they decide."""
        buffer, foot, predictor = self._buffer, self.foot, self.predictor
        row, rows = 0, len(times_s)
        while row < rows:
            start = row
            row, filled, outcome = fill(
                buffer.state, buffer.ring, buffer.column_map, times_s, values, origin_s, row, rows
            )
            for extra_buffer in foot.extra_buffers:
                extra_buffer.resample(times_s, values, origin_s, start, row)
            if outcome == STARTED:
                self._restart(filled)
            elif filled > self._scanned:
                count = self._detector.scan(buffer.ring, self._scanned, filled)
                self._scanned = filled
                for finding in self._detector.findings(count) if count else ():
                    foot.wake(int(finding[2]), reports)
                    if predictor:
                        predictor.advance(int(finding[2]), reports)
                    event = self._event_of(finding)
                    if event.detected_s >= self._pause_s:
                        self._report_pause(times_s, origin_s, reports)
                    if self._report(event, reports) and predictor:
                        predictor.observe(event, from_the_trunk=finding[4] != OWN)
                if foot.due_s < math.inf:
                    foot.wake(filled, reports)
                if predictor:
                    predictor.advance(filled, reports)
            if outcome > STARTED:
                now_s = times_s.item(row if outcome == GAP else row - 1) - origin_s
                foot.report(self._break_event(outcome, seconds(now_s)), reports)
        if times_s.item(-1) - origin_s >= self._pause_s:
            self._report_pause(times_s, origin_s, reports)

    def _report(self, event: Event, reports: list[Report]) -> bool:
        """Append an event and return True, unless it is of a foot that has its own sensor."""
        if isinstance(event, Placement):
            self.place = self._stated_place or event.place
            self.foot.set_placement(self.place)
            reports.append(event)
            return True
        if event.side == self.side:
            self.foot.report(event, reports)
        elif event.side in self._sensor_sides:
            return False
        else:
            reports.append(event)
        if isinstance(event, HeelStrike):
            # Between two microseconds, so that rounding cannot put a sample on either side of it.
            self._pause_s = event.time_s + PAUSE_S - 5e-7
        return True

    def _report_pause(self, times_s: Floats, origin_s: float, reports: list[Report]) -> None:
        """Append a `Pause`, detected at the first of these samples that lies past the deadline."""
        row = min(int((times_s - origin_s).searchsorted(self._pause_s)), len(times_s) - 1)
        now_s = seconds(times_s.item(row) - origin_s)
        reports.append(Pause(self.side, now_s, self._pause_s))
        self._pause_s = math.inf

    def _event_of(self, finding: Finding) -> Event:
        kind, position, index, confidence, whose = finding
        detected_s = seconds(self._buffer.arrival_s(int(index)))
        time_s = min(seconds(max(position, 0.0) / self._buffer.rate_hz), detected_s)
        confidence = round(confidence * 1e3) / 1e3
        if kind < PLACEMENT:
            side: Side = self.side if whose == OWN else "left" if whose == LEFT else "right"
            contact = HeelStrike if kind == STRIKE else ToeOff
            return contact(self.device, side, time_s, detected_s, confidence)
        head = self.device, self.side, time_s, detected_s
        if kind == PLACEMENT:
            place = self._detector.places[int(whose)]
            return Placement(*head, place, confidence, self._stated_place or None)
        return SensorFault(*head, self._detector.faults[int(kind) - FIRST_FAULT])

    def _break_event(self, outcome: int, now_s: float) -> Event:
        """The gap or fault event for a break that `fill` found in the signal."""
        since_s = seconds(self._buffer.field("valid_s" if outcome == MISSING else "changed_s"))
        head = self.device, self.side, since_s, now_s
        if outcome == GAP:
            return Gap(*head, seconds(now_s - since_s))
        if outcome == MISSING:
            return SensorFault(*head, f"dead: no valid value for {FAULT_S:g} s")
        return SensorFault(*head, f"stuck: the same value for {FAULT_S:g} s")
