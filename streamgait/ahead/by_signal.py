"""Follows a foot by its own signal: that of an IMU on the leg, or of markers."""

import math
from collections import deque

import numpy as np

from streamgait.ahead import outlook
from streamgait.ahead.base import ON_GRID, Follower
from streamgait.ahead.network import LAYOUTS, scan_imu, scan_markers
from streamgait.ahead.outlook import OUTPUTS, RATE_HZ, STEP
from streamgait.ahead.signals import SIGNALS
from streamgait.analysis.settings import Analysis
from streamgait.channels import Side
from streamgait.detectors.stack import checked_stack
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, StrikeForecast, ToeOff
from streamgait.models import Model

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
    def __init__(
        self, device: str, side: Side, track: Track, analysis: Analysis, network: Model
    ) -> None:
        sensor = network.sensor
        self._stack = network.prepared(
            "stack", lambda model: checked_stack(model, STEP * SIGNALS[sensor], OUTPUTS)
        )
        self._is_imu, self._state = sensor == "imu", np.zeros(1, LAYOUTS[sensor])
        self._phases = np.full(len(track.ring), -1.0)
        self._errors: deque[float] = deque(maxlen=HABITS)
        self._habit = 0.0
        self.is_muted = False
        super().__init__(device, side, track, analysis, 0)

    def restart(self, start: int) -> None:
        super().restart(start)
        self._state.view(np.uint8).fill(0)
        self._phases.fill(-1.0)
        self._expected: float | None = None
        self._aim()

    def look_ahead(self, start: int, stop: int, events: list[Event]) -> None:
        scan = scan_imu if self._is_imu else scan_markers
        while start < stop:
            start = scan(self._state, self.track.ring, start, stop, self._stack, self._phases) + 1
            if start <= stop and not self.is_muted:
                events.append(self._forecast(start - 1))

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
        positions = [index + outlook.landing(seen, share) for share in shares]
        self._expected = positions[0]
        self._state["free_from"] = positions[0] + LOST_S * RATE_HZ
        times_s = ((position + self._habit) / RATE_HZ for position in positions)
        return StrikeForecast.made(self.device, self.side, self.now_s(index), *times_s)
