"""Chooses how each foot that a sensor speaks for is followed.

Follows a foot by its own signal: that of an IMU on the leg, or of markers.

Follows a foot whose swing no sensor sees, as on an insole or from the trunk.

Between two contacts the phase runs at the walker's usual pace. What a contact shows it to be off
by is made up gradually.

What follows one foot through its stride, whether by its signal or by its contacts.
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
    landing,
    scan_imu,
    scan_markers,
)
from streamgait.analysis.prediction.rhythm import FIRST_SWING_S, LONGEST_SWING_S, TICK_S, Gait
from streamgait.analysis.settings import Analysis
from streamgait.channels import Side, vector
from streamgait.detectors.base import checked_stack
from streamgait.detectors.buffer import SignalBuffer
from streamgait.events import Event, HeelStrike, Phase, Placement, StrikeForecast, ToeOff, seconds
from streamgait.models import Model

ON_GRID = 1e-6
"""In grid points. A time that is this near to one lies on it."""


class Follower(ABC):
    """It is told of each contact when it has advanced to the grid point that decided it."""

    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, start: int
    ) -> None:
        self.device, self.side, self.buffer, self.analysis = device, side, buffer, analysis
        self.restart(start)

    def restart(self, start: int) -> None:
        """Go on from this grid point, after a break in the signal."""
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
            if (share := self.share_at(number * apart)) is not None:
                now_s = self.now_s(math.ceil(number * apart - ON_GRID))
                time_s, percent = min(seconds(number / phase_hz), now_s), round(100 * share, 2)
                reports.append(Phase(self.device, self.side, time_s, now_s, percent % 100))

    def now_s(self, index: int) -> float:
        return seconds(self.buffer.arrival_s(index))

    @abstractmethod
    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        """Follow these grid points, and append what leads to a forecast."""

    @abstractmethod
    def share_at(self, position: float) -> float | None:
        """The phase at or just after the latest grid points, or None while nobody walks."""

    @abstractmethod
    def observe(self, contact: HeelStrike | ToeOff) -> None: ...


FIRST_STANCE_S = 0.72
CATCH_UP_S, FASTEST = 0.1, 3.0
"""An error is made up within so long, unless that takes over this multiple of the usual pace."""
OVERRUN = 0.12
"""Of a stride. So far past a contact that is due, the phase waits: the trunk's are told late."""
GIVE_UP = 0.5
"""Of a stride. A contact that is overdue by so much ends the walk."""


class ContactFollower(Follower):
    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, start: int
    ) -> None:
        self._gait = Gait()
        super().__init__(device, side, buffer, analysis, start)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._gait.interrupt()
        self._ticks_until_s = self._walks_until_s = -math.inf
        self._since_s = self._share = self._pace_hz = self._behind = self._most = 0.0

    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        rate_hz = self.buffer.rate_hz
        if start < self._ticks_until_s * rate_hz and self.analysis.ahead_ms is not None:
            apart = max(round(TICK_S * rate_hz), 1)
            last = min(stop, math.ceil(self._ticks_until_s * rate_hz))
            for index in range(start + -start % apart, last, apart):
                reports.append(SwingTick(self.side, self.now_s(index), self.device))

    def share_at(self, position: float) -> float | None:
        time_s = position / self.buffer.rate_hz
        if time_s > self._walks_until_s:
            return None
        elapsed_s, behind, pace_hz = max(time_s - self._since_s, 0.0), self._behind, self._pace_hz
        takes_s = max(CATCH_UP_S, -behind / pace_hz, behind / pace_hz / (FASTEST - 1))
        share = self._share + pace_hz * elapsed_s + behind * min(elapsed_s / takes_s, 1.0)
        return min(share, self._most) % 1

    def observe(self, contact: HeelStrike | ToeOff) -> None:
        gait, struck = self._gait, isinstance(contact, HeelStrike)
        gait.add(contact)
        self._ticks_until_s = -math.inf if struck else contact.time_s + LONGEST_SWING_S
        shown = self.share_at(self.reached - 1)
        if shown is None and not struck:
            return  # A phase begins with a strike.
        stance_s = gait.stances.usual_s or FIRST_STANCE_S
        stride_s = stance_s + (gait.swings.usual_s or FIRST_SWING_S)
        begins, ends = (0.0, stance_s / stride_s) if struck else (stance_s / stride_s, 1.0)
        self._since_s, self._pace_hz = (self.reached - 1) / self.buffer.rate_hz, 1 / stride_s
        wanted = begins + max(self._since_s - contact.time_s, 0.0) / stride_s
        self._behind = 0.0 if shown is None else (wanted - shown + 0.5) % 1 - 0.5
        self._share = wanted - self._behind
        self._most = max(ends + OVERRUN, self._share)
        self._walks_until_s = contact.time_s + (ends - begins + GIVE_UP) * stride_s


WALK_S = 2.0
"""A foot that has had no contact for so long does not walk, whatever the network says."""
SHORTEST_STRIDE_S = 0.4
"""A sprinter's is longer. A strike that is expected sooner after one is the same again."""
LOST_S = 0.55
"""A forecast whose strike is not reported blocks the next for so long: a runner's stride."""
HABITS, HABIT_DOUBT, ODD_S = 12, 2.0, 0.05
"""Forecasts are moved by the mean error of this foot's last ones, to which so many of no error
are added. An error counts up to the third, beyond which it is no habit of the walker's."""
TAIL = 0.07
"""Of the network's probability, on each side of the 90% interval. It has learnt from walks and
labels that are rougher than real ones, and so doubts a little too much."""


class SignalFollower(Follower):
    """Follows a foot with a network that sees the foot's own signal. Each sensor has a subclass."""

    sensor: ClassVar[str]
    scan_kernel: ClassVar[Callable[..., int]]

    @classmethod
    def warm_up(cls) -> None:
        buffer = SignalBuffer([], None, vector("acc", "gyr"), RATE_HZ, 0.0)
        follower = cls("", None, buffer, Analysis(), bundled_network(cls.sensor))
        follower.look_ahead(0, 1, [])
        landing(np.zeros(OUTPUTS, np.float32), 0.5)

    def __init__(
        self, device: str, side: Side, buffer: SignalBuffer, analysis: Analysis, network: Model
    ) -> None:
        sensor = self.sensor
        self._stack = network.prepared(
            "stack", lambda model: checked_stack(model, STEP * SIGNALS[sensor], OUTPUTS)
        )
        self._state = np.zeros(1, LAYOUTS[sensor])
        self._phases = np.full(len(buffer.ring), -1.0)
        self._errors: deque[float] = deque(maxlen=HABITS)
        self._habit = 0.0
        self.is_muted = False
        super().__init__(device, side, buffer, analysis, 0)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._state.view(np.uint8).fill(0)
        self._phases.fill(-1.0)
        self._expected: float | None = None
        self._aim()

    def look_ahead(self, start: int, stop: int, reports: list[Report]) -> None:
        scan = type(self).scan_kernel
        while start < stop:
            start = scan(self._state, self.buffer.ring, start, stop, self._stack, self._phases) + 1
            if start <= stop and not self.is_muted:
                reports.append(self._forecast(start - 1))

    def share_at(self, position: float) -> float | None:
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
        state["has_phase"], state["free_from"] = True, position + SHORTEST_STRIDE_S * RATE_HZ
        if self._expected is not None:
            self._errors.append(
                min(max(position - self._expected, -ODD_S * RATE_HZ), ODD_S * RATE_HZ)
            )
            self._habit = sum(self._errors) / (len(self._errors) + HABIT_DOUBT)
            self._expected = None
            self._aim()

    def _aim(self) -> None:
        ahead_ms = self.analysis.ahead_ms
        self._state["lead"] = -1e9 if ahead_ms is None else ahead_ms / 1e3 * RATE_HZ - self._habit

    def _forecast(self, index: int) -> StrikeForecast:
        seen = self._state["memory"]["sums"][0]
        in_sight = 1 - seen.item(0)
        shares = 0.5 * in_sight, TAIL * in_sight, (1 - TAIL) * in_sight
        positions = [index + landing(seen, share) for share in shares]
        self._expected = positions[0]
        self._state["free_from"] = positions[0] + LOST_S * RATE_HZ
        times_s = ((position + self._habit) / RATE_HZ for position in positions)
        return StrikeForecast.made(self.device, self.side, self.now_s(index), *times_s)


class ImuFollower(SignalFollower):
    """Follows a foot by an IMU on its leg."""

    sensor, scan_kernel, warm_up_s = "imu", scan_imu, 3.0


class MarkerFollower(SignalFollower):
    """Follows a foot by its markers."""

    sensor, scan_kernel, warm_up_s = "markers", scan_markers, 2.0


SIGNAL_FOLLOWERS = {follower.sensor: follower for follower in (ImuFollower, MarkerFollower)}
OFF_THE_LEG = ("trunk", "wrist")


class StrikePredictor:
    """A network follows the leg that wears an IMU or markers, and the contacts any other."""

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
        self._own: SignalFollower | None = None
        if sensor in SIGNAL_FOLLOWERS and place not in OFF_THE_LEG:
            chosen = (network for network in analysis.ahead_networks if network.sensor == sensor)
            network = next(chosen, None) or bundled_network(sensor)
            self._own = SIGNAL_FOLLOWERS[sensor](device, side, buffer, analysis, network)
        self._others: dict[Side, ContactFollower] = {}
        self.followers: list[Follower] = [self._own] if self._own else []
        self._reached = 0

    def restart(self, start: int) -> None:
        self._reached = start
        for follower in self.followers:
            follower.restart(start)

    def advance(self, stop: int, reports: list[Report]) -> None:
        self._reached = stop
        for follower in self.followers:
            follower.advance(stop, reports)

    def observe(self, event: Event, from_the_trunk: bool) -> None:
        if isinstance(event, Placement) and self._own:
            self._own.is_muted = (event.stated or event.place) in OFF_THE_LEG
        elif isinstance(event, HeelStrike | ToeOff):
            self._follower(event.side, from_the_trunk).observe(event)

    def phases(self, now_s: float) -> dict[Side, float]:
        """In percent, of the feet that walk."""
        shares = ((f.side, f.share_at(now_s * self._buffer.rate_hz)) for f in self.followers)
        return {side: 100 * share for side, share in shares if share is not None}

    def _follower(self, side: Side, from_the_trunk: bool) -> Follower:
        if self._own and not from_the_trunk:
            return self._own
        if side not in self._others:
            self._others[side] = follower = ContactFollower(
                self._device, side, self._buffer, self._analysis, self._reached
            )
            self.followers.append(follower)
        return self._others[side]
