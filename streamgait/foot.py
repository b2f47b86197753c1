"""What is measured on one foot around its contacts: clearance, stride length and force."""

import math
from collections.abc import Sequence

from streamgait.analysis import clearance
from streamgait.analysis.imu_clearance import ImuClearance
from streamgait.analysis.marker_clearance import MarkerClearance
from streamgait.analysis.meter import Meter
from streamgait.analysis.settings import Analysis
from streamgait.analysis.stance import StanceMeter
from streamgait.analysis.strides import Travel
from streamgait.channels import Channel, Side, columns_of, offers, place_of_imu, vector
from streamgait.detectors.track import Track
from streamgait.events import Event, seconds

BRIDGE_S = 0.105
"""The longest hole that is interpolated in a sensor which gives no events: ten frames."""


class Foot:
    """Its meters read the `track` that gives the events, or side tracks of the other sensors."""

    def __init__(
        self,
        side: Side,
        channels: Sequence[Channel],
        track: Track,
        analysis: Analysis,
        with_cycles: bool,
    ) -> None:
        def track_of(quantities: tuple[str, ...]) -> Track:
            if track.quantities[: len(quantities)] == quantities:
                return track
            self.side_tracks.append(Track(channels, side, quantities, clearance.RATE_HZ, BRIDGE_S))
            return self.side_tracks[-1]

        self._track = track
        self.side_tracks: list[Track] = []
        self._meters: list[Meter] = []
        self.due_s = math.inf
        self.calibrated: bool | None = None
        place = place_of_imu(channels, side)
        if offers(channels, side, toe := vector("toe")):
            self._meters.append(MarkerClearance(track_of(toe), with_cycles))
        elif offers(channels, side, imu := vector("acc", "gyr")) and place in ("", "foot", "shank"):
            self._meters.append(ImuClearance(track_of(imu), with_cycles, analysis.toe_offset_mm))
        self.has_clearance = bool(self._meters)
        if (columns := columns_of(channels, side, "force")) and (
            analysis.symmetry or analysis.details
        ):
            self.calibrated = all(channels[column].in_newtons for column in columns)
            self._meters.append(
                StanceMeter(track_of(("force",)), self.calibrated, analysis.details)
            )
        self.wear(place)

    def rescale(self, channels: Sequence[Channel]) -> None:
        for track in self.side_tracks:
            track.tap(channels)

    def wear(self, place: str) -> None:
        """Note where this side's IMU is worn."""
        for meter in self._meters:
            if isinstance(meter, ImuClearance):
                meter.place = place

    def report(self, event: Event, events: list[Event]) -> None:
        """Append a contact or a break, with what the meters make of it."""
        place = len(events)
        events.append(event)
        for meter in self._meters:
            for made in meter.observe(event):
                if isinstance(made, Travel):  # The stride that a strike ends needs it first.
                    events.insert(place, made)
                    place += 1
                else:
                    events.append(made)
            self.due_s = min(self.due_s, meter.due_s)

    def wake(self, stop: int, events: list[Event]) -> None:
        """Wake the meters that wait for a grid point before `stop`."""
        rate_hz = self._track.rate_hz
        if self.due_s * rate_hz + 1 < stop:
            for meter in self._meters:
                if meter.due_s * rate_hz + 1 < stop:
                    index = math.floor(meter.due_s * rate_hz + 1)
                    events += meter.wake(seconds(self._track.arrival_s(index)))
            self.due_s = min(meter.due_s for meter in self._meters)

    def flush(self, now_s: float) -> list[Event]:
        """What still waits for this foot's samples."""
        self.due_s = math.inf
        return [event for meter in self._meters for event in meter.flush(now_s)]
