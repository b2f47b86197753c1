"""Tracks each foot through its stride, to report its phase and forecast its strike.

A sensor's `StrikePredictor` keeps a `PhaseTracker` for each foot whose contacts the sensor gives.
That is a `NetworkTracker` if the sensor sees the foot's swing, as an IMU on the leg and markers do.
It is a `ContactTracker` if not, as with an insole or an IMU on the trunk.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from streamgait.analysis.notices import Report, SwingTick
from streamgait.analysis.prediction.network import (
    LAYOUTS,
    OUTPUTS,
    RATE_HZ,
    SIGNALS,
    STEP,
    bundled_network,
    samples_to_strike,
    scan_imu,
    scan_markers,
)
from streamgait.analysis.prediction.rhythm import FIRST_SWING_S, MAX_SWING_S, TICK_S, FootTiming
from streamgait.analysis.settings import Analysis
from streamgait.channels import Side, vector
from streamgait.detectors.base import checked_stack
from streamgait.detectors.buffer import SignalBuffer
from streamgait.events import Event, HeelStrike, Phase, Placement, StrikeForecast, ToeOff, seconds
from streamgait.models import Model

ON_GRID = 1e-6
"""A position within this share of a sample period from a grid point counts as lying on it."""


class PhaseTracker(ABC):
    """The base of the classes that follow one foot's phase and lead to its strike forecasts.

    `observe` is called with each contact after `advance` has reached the grid point that decided
    it.
    """

    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, start: int
    ) -> None:
        self.device, self.side, self.buffer, self.analysis = device, side, buffer, analysis
        self.restart(start)

    def restart(self, start: int) -> None:
        """Continue from this grid point, after a break in the signal."""
        self.reached = start

    def advance(self, stop: int, reports: list[Report]) -> None:
        """Take the grid points before `stop`, and append what they decide."""
        start, self.reached = self.reached, max(stop, self.reached)
        self.look_ahead(start, self.reached, reports)
        if not (phase_hz := self.analysis.phase_hz):
            return
        apart = self.buffer.rate_hz / phase_hz
        first, last = (math.floor((at - 1 + ON_GRID) / apart) + 1 for at in (start, self.reached))
        for number in range(first, last):
            if (share := self.phase_at(number * apart)) is not None:
                now_s = self.now_s(math.ceil(number * apart - ON_GRID))
                time_s, percent = min(seconds(number / phase_hz), now_s), round(100 * share, 2)
                reports.append(Phase(self.device, self.side, time_s, now_s, percent % 100))

    def now_s(self, index: int) -> float:
        return seconds(self.buffer.arrival_s(index))

    @abstractmethod
    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        """Follow these grid points, and append the forecasts or the ticks that lead to them."""

    @abstractmethod
    def phase_at(self, position: float) -> float | None:
        """The phase, from 0 to 1, at or just after the latest grid points. None if nobody walks."""

    @abstractmethod
    def observe(self, contact: HeelStrike | ToeOff) -> None: ...


FIRST_STANCE_S = 0.72
"""The stance time that is assumed until one has been seen."""
CATCH_UP_S, MAX_SPEEDUP = 0.1, 3.0
"""An error of the phase is made up in this time, unless that needs more than this multiple of the
usual pace."""
OVERRUN = 0.12
"""The phase stops this share of a stride past a contact that is due. It runs on so far because the
trunk's contacts are detected late."""
GIVE_UP = 0.5
"""A contact that is overdue by this share of a stride ends the walk."""


class ContactTracker(PhaseTracker):
    """Follows a foot's phase by its contacts alone, for a sensor that does not see the swing.

    Between two contacts the phase runs at the walker's usual pace. The error that a contact shows
    is made up gradually. In a swing it appends `SwingTick` notices, on which `Rhythm` makes the
    forecast.
    """

    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, start: int
    ) -> None:
        self._timing = FootTiming()
        super().__init__(device, side, buffer, analysis, start)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._timing.interrupt()
        self._ticks_until_s = self._walks_until_s = -math.inf
        self._since_s = self._share = self._pace_hz = self._behind = self._max_share = 0.0

    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        rate_hz = self.buffer.rate_hz
        if start < self._ticks_until_s * rate_hz and self.analysis.ahead_ms is not None:
            apart = max(round(TICK_S * rate_hz), 1)
            last = min(stop, math.ceil(self._ticks_until_s * rate_hz))
            for index in range(start + -start % apart, last, apart):
                reports.append(SwingTick(self.side, self.now_s(index), self.device))

    def phase_at(self, position: float) -> float | None:
        time_s = position / self.buffer.rate_hz
        if time_s > self._walks_until_s:
            return None
        elapsed_s, behind, pace_hz = max(time_s - self._since_s, 0.0), self._behind, self._pace_hz
        takes_s = max(CATCH_UP_S, -behind / pace_hz, behind / pace_hz / (MAX_SPEEDUP - 1))
        share = self._share + pace_hz * elapsed_s + behind * min(elapsed_s / takes_s, 1.0)
        return min(share, self._max_share) % 1

    def observe(self, contact: HeelStrike | ToeOff) -> None:
        timing, struck = self._timing, isinstance(contact, HeelStrike)
        timing.add(contact)
        self._ticks_until_s = -math.inf if struck else contact.time_s + MAX_SWING_S
        shown = self.phase_at(self.reached - 1)
        if shown is None and not struck:
            return  # A phase begins with a strike.
        stance_s = timing.stances.usual_s or FIRST_STANCE_S
        stride_s = stance_s + (timing.swings.usual_s or FIRST_SWING_S)
        begins, ends = (0.0, stance_s / stride_s) if struck else (stance_s / stride_s, 1.0)
        self._since_s, self._pace_hz = (self.reached - 1) / self.buffer.rate_hz, 1 / stride_s
        wanted = begins + max(self._since_s - contact.time_s, 0.0) / stride_s
        self._behind = 0.0 if shown is None else (wanted - shown + 0.5) % 1 - 0.5
        self._share = wanted - self._behind
        self._max_share = max(ends + OVERRUN, self._share)
        self._walks_until_s = contact.time_s + (ends - begins + GIVE_UP) * stride_s


WALK_S = 2.0
"""A foot that has had no contact for this long does not walk, whatever the network says."""
MIN_STRIDE_S = 0.4
"""Even a sprinter's stride is longer. A strike expected sooner after the last is that one again."""
LOST_S = 0.55
"""A forecast whose strike is not reported blocks the next for this long: a runner's stride."""
BIAS_ERRORS, BIAS_PRIOR, MAX_BIAS_S = 12, 2.0, 0.05
"""Forecasts are shifted by a foot's bias: the mean of its last BIAS_ERRORS errors and of BIAS_PRIOR
errors of zero. Each error is limited to MAX_BIAS_S, beyond which it is not the walker's habit."""
TAIL = 0.07
"""The share of the network's probability on each side of the 90% interval. It is over 5% because
the network learnt from rougher walks and labels than real ones, and so is a little too unsure."""


class NetworkTracker(PhaseTracker):
    """Follows a foot with a network that sees the foot's own signal. Each sensor has a subclass."""

    sensor: ClassVar[str]
    scan_kernel: ClassVar[Callable[..., int]]

    @classmethod
    def warm_up(cls) -> None:
        buffer = SignalBuffer([], None, vector("acc", "gyr"), RATE_HZ, 0.0)
        tracker = cls("", None, buffer, Analysis(), bundled_network(cls.sensor))
        tracker.look_ahead(0, 1, [])
        samples_to_strike(np.zeros(OUTPUTS, np.float32), 0.5)

    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, network: Model
    ) -> None:
        sensor = self.sensor
        self._stack = network.prepared(
            "stack", lambda model: checked_stack(model, STEP * SIGNALS[sensor], OUTPUTS)
        )
        self._state = np.zeros(1, LAYOUTS[sensor])
        self._phases = np.full(len(buffer.ring), -1.0)
        self._errors: deque[float] = deque(maxlen=BIAS_ERRORS)
        self._bias = 0.0
        self.is_muted = False
        super().__init__(device, side, buffer, analysis, 0)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._state.view(np.uint8).fill(0)
        self._phases.fill(-1.0)
        self._expected: float | None = None
        self._set_lead()

    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        scan = type(self).scan_kernel
        while start < stop:
            start = scan(self._state, self.buffer.ring, start, stop, self._stack, self._phases) + 1
            if start <= stop and not self.is_muted:
                reports.append(self._forecast(start - 1))

    def phase_at(self, position: float) -> float | None:
        index, mask = min(math.floor(position + ON_GRID), self.reached - 1), len(self._phases) - 1
        if self.is_muted or (share := self._phases.item(index & mask)) < 0:
            return None
        if position - index < ON_GRID:
            return float(share)
        if index == self.reached - 1:
            return float(share + self._state["speed"].item() * min(position - index, 1.0)) % 1
        following = self._phases.item(index + 1 & mask)
        return None if following < 0 else (share + (following - share) % 1 * (position - index)) % 1

    def observe(self, contact: HeelStrike | ToeOff) -> None:
        state, position = self._state, contact.time_s * RATE_HZ
        state["walks_until"] = position + WALK_S * RATE_HZ
        if isinstance(contact, ToeOff):
            return
        state["has_phase"], state["next_from"] = True, position + MIN_STRIDE_S * RATE_HZ
        if self._expected is not None:
            limit = MAX_BIAS_S * RATE_HZ
            self._errors.append(min(max(position - self._expected, -limit), limit))
            self._bias = sum(self._errors) / (len(self._errors) + BIAS_PRIOR)
            self._expected = None
            self._set_lead()

    def _set_lead(self) -> None:
        """Tell the kernel how far ahead to forecast, allowing for this foot's bias."""
        ahead_ms = self.analysis.ahead_ms
        self._state["lead"] = -1e9 if ahead_ms is None else ahead_ms / 1e3 * RATE_HZ - self._bias

    def _forecast(self, index: int) -> StrikeForecast:
        outputs = self._state["memory"]["sums"][0]
        lands_soon = 1 - outputs.item(0)
        shares = 0.5 * lands_soon, TAIL * lands_soon, (1 - TAIL) * lands_soon
        positions = [index + samples_to_strike(outputs, share) for share in shares]
        self._expected = positions[0]
        self._state["next_from"] = positions[0] + LOST_S * RATE_HZ
        times_s = ((position + self._bias) / RATE_HZ for position in positions)
        return StrikeForecast.made(self.device, self.side, self.now_s(index), *times_s)


class ImuTracker(NetworkTracker):
    """Follows a foot by an IMU on its leg."""

    sensor, scan_kernel, warm_up_s = "imu", scan_imu, 3.0


class MarkerTracker(NetworkTracker):
    """Follows a foot by its markers."""

    sensor, scan_kernel, warm_up_s = "markers", scan_markers, 2.0


NETWORK_TRACKERS = {tracker.sensor: tracker for tracker in (ImuTracker, MarkerTracker)}
OFF_THE_LEG = ("trunk", "wrist")


class StrikePredictor:
    """Gives the phase and the strike forecasts of each foot whose contacts one sensor reports.

    A network tracks the leg that wears an IMU or markers. Any other foot is tracked by its
    contacts.
    """

    def __init__(
        self,
        device: str,
        side: Side,
        sensor: str,
        buffer: SignalBuffer,
        analysis: Analysis,
        place: str,
    ) -> None:
        self._device, self._buffer, self._analysis = device, buffer, analysis
        self._own: NetworkTracker | None = None
        if sensor in NETWORK_TRACKERS and place not in OFF_THE_LEG:
            chosen = (network for network in analysis.ahead_networks if network.sensor == sensor)
            network = next(chosen, None) or bundled_network(sensor)
            self._own = NETWORK_TRACKERS[sensor](device, side, buffer, analysis, network)
        self._others: dict[Side, ContactTracker] = {}
        self.trackers: list[PhaseTracker] = [self._own] if self._own else []
        self._reached = 0

    def restart(self, start: int) -> None:
        self._reached = start
        for tracker in self.trackers:
            tracker.restart(start)

    def advance(self, stop: int, reports: list[Report]) -> None:
        self._reached = stop
        for tracker in self.trackers:
            tracker.advance(stop, reports)

    def observe(self, event: Event, from_the_trunk: bool) -> None:
        if isinstance(event, Placement) and self._own:
            self._own.is_muted = (event.stated or event.place) in OFF_THE_LEG
        elif isinstance(event, HeelStrike | ToeOff):
            self._tracker(event.side, from_the_trunk).observe(event)

    def phases(self, now_s: float) -> dict[Side, float]:
        """The phase of each foot that walks, in percent of its stride."""
        shares = ((t.side, t.phase_at(now_s * self._buffer.rate_hz)) for t in self.trackers)
        return {side: 100 * share for side, share in shares if share is not None}

    def _tracker(self, side: Side, from_the_trunk: bool) -> PhaseTracker:
        if self._own and not from_the_trunk:
            return self._own
        if side not in self._others:
            self._others[side] = tracker = ContactTracker(
                self._device, side, self._buffer, self._analysis, self._reached
            )
            self.trackers.append(tracker)
        return self._others[side]
