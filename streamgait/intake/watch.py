"""After the engine: says why samples give no steps, and puts faults and places into words."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from streamgait.channels import IMU, parse_channel
from streamgait.events import Event, Gap, HeelStrike, Placement, SensorFault
from streamgait.intake.clocks import rate_of
from streamgait.intake.gravity import finite, lengths
from streamgait.intake.pauses import Pauses
from streamgait.remarks import Remarks
from streamgait.samples import Block, Floats

QUIET_S, EVIDENCE_S = 10.0, 5.0
"""A time without a step is explained when it is this long, from this much of its end."""
SHORTEST_S = 1.5
"""A first strike needs the swing before it."""
MOST_BLOCKS = 512
MADE_FOR_HZ = 45.0
SLOWEST_HZ = {"force": 8.0, "acc": 20.0, "toe": 20.0}
"""Below this, a swing has too few samples to be seen. A force needs only its two edges."""
RATE_ROWS = 24
STILL_DEG_S, STILL_M_S2, STILL_MM = 30.0, 3.0, 100.0
"""Sway stays below these, and any step exceeds them."""
NOISY = 0.1
"""A force whose mean step is this share of its range is noise, and one with under LEVELS values
only flickers, unless it is a switch."""
LEVELS = 8
_REMEDIES = {
    "dead": "check its cable and battery",
    "stuck": "it may be at rest, unplugged, or at the end of its range",
    "silent": "check the sensor's place",
}
_SWINGS_AS_AN_ARM = "the IMU moves as in a hand or on a wrist"
_WEAR_IT = "wear it on a foot, shank, thigh or the lower back, or name one with --placement"
_HIDDEN = "; a marker is hidden or outside the cameras' view, so fill its gaps or crop the trial"


class Watch:
    """Sees each block of one walker with the events that it gave."""

    def __init__(self, remarks: Remarks) -> None:
        self.has_stepped = False
        self._remarks = remarks
        self._pauses: dict[object, Pauses] = {}
        self._first_times: dict[tuple[str, ...], list[float]] = {}
        self._rated: set[tuple[str, ...]] = set()
        self._too_slow = ""
        self._quiet_from_s: float | None = None
        self._origin_s, self._idle_until_s = 0.0, -math.inf
        self._evidence: deque[tuple[float, Block]] = deque(maxlen=MOST_BLOCKS)
        self._explained = self._on_wrist = False

    def see(self, block: Block, events: Sequence[Event]) -> None:
        times_s = block.times_s
        assert times_s is not None
        if not len(times_s):
            return
        if block.channels not in self._rated:
            self._check_rate(block.channels, times_s)
        elif not events and times_s.item(-1) < self._idle_until_s:
            return
        if self._quiet_from_s is None:
            self._quiet_from_s = self._origin_s = times_s.item(0)
        for event in events:
            if isinstance(event, HeelStrike):
                self._wait(block, self._origin_s + event.time_s)
                self._quiet_from_s, self.has_stepped = self._origin_s + event.time_s, True
                self._evidence.clear()
            elif isinstance(event, Gap):
                pauses = self._pauses.setdefault(event.side, Pauses(self._remarks))
                pauses.note(event.time_s, event.time_s + event.duration_s)
            elif isinstance(event, Placement):
                self._tell_place(event)
            elif isinstance(event, SensorFault):
                kind = event.reason.partition(":")[0]
                hidden = kind == "dead" and any("toe" in name for name in block.channels)
                remedy = _HIDDEN if hidden else f"; {_REMEDIES[kind]}" if kind in _REMEDIES else ""
                text = f"at {event.time_s:.1f} s, {event.reason}{remedy}"
                self._remarks.warn("fault", text, event.side, key=kind)
        self._wait(block, times_s.item(-1))
        if self._explained or self.has_stepped:
            lead_s = math.inf if self._explained else QUIET_S - EVIDENCE_S
            self._idle_until_s = self._quiet_from_s + lead_s

    def finish(self) -> None:
        """The samples have ended."""
        for channels in list(self._first_times):
            self._check_rate(channels, np.empty(0), last=True)
        if not self.has_stepped and self._quiet_from_s is not None:
            self._remarks.warn("steps", f"no step was found: {self._cause()}")

    def _tell_place(self, found: Placement) -> None:
        self._on_wrist = found.place == "wrist" and not found.stated
        where = f"the IMU is on the {found.place}, going by its signal"
        if self._on_wrist:
            text = f"{_SWINGS_AS_AN_ARM}, so it gives no events; {_WEAR_IT}"
            self._remarks.warn("place", text, found.side)
        elif not found.stated:
            self._remarks.note("place", f"{where}; if not, give --placement", found.side)
        elif found.stated != found.place:
            text = f"{where}, but is taken for one on the {found.stated}; check --placement"
            self._remarks.warn("place", f"{text} and the names of its columns", found.side)

    def _wait(self, block: Block, now_s: float) -> None:
        """No step came until now. Samples are kept only once that is getting long."""
        assert self._quiet_from_s is not None and block.times_s is not None
        quiet_s = now_s - self._quiet_from_s
        if self._explained or (self.has_stepped and quiet_s < QUIET_S - EVIDENCE_S):
            return
        now_s = min(now_s, self._quiet_from_s + QUIET_S)
        start, stop = np.searchsorted(block.times_s, [now_s - EVIDENCE_S, now_s], "right")
        if start < stop:
            self._evidence.append((now_s, block[start:stop]))
            while self._evidence[0][0] < now_s - EVIDENCE_S:
                self._evidence.popleft()
        if quiet_s >= QUIET_S:
            tell = self._remarks.note if self.has_stepped else self._remarks.warn
            since = f"from {self._quiet_from_s - self._origin_s:.0f} s on, " * self.has_stepped
            tell("steps", f"{since}no step for {QUIET_S:g} s: {self._cause()}")
            self._explained = True

    def _check_rate(self, channels: tuple[str, ...], times_s: Floats, last: bool = False) -> None:
        first = self._first_times.setdefault(channels, [])
        first += times_s[: RATE_ROWS - len(first)].tolist()
        if len(first) < RATE_ROWS and not last and (len(first) < 6 or first[-1] - first[0] < 2):
            return
        del self._first_times[channels]
        self._rated.add(channels)
        rate_hz = rate_of(np.array(first)) if first[-1] > first[0] else math.inf
        roles = {parse_channel(name).role for name in channels}
        if rate_hz < min((hz for role, hz in SLOWEST_HZ.items() if role in roles), default=0):
            self._too_slow = f"{rate_hz:.3g} Hz is too slow"
            text = f"{self._too_slow} to see steps; send 50 samples a second or more"
            self._remarks.warn("rate", text, key="slow")
        elif rate_hz < MADE_FOR_HZ:
            text = f"{rate_hz:.3g} Hz is below the 50 Hz that the models are made for"
            self._remarks.note("rate", f"{text}, so events are timed less exactly", key="slow")

    def _cause(self) -> str:
        if self._too_slow:
            return self._too_slow
        if self._on_wrist:
            return _SWINGS_AS_AN_ARM
        if any(pauses.noticed for pauses in self._pauses.values()):
            return "samples stop in every swing"
        if not self._evidence or self._evidence[-1][0] - self._origin_s < SHORTEST_S:
            return f"the samples last under {SHORTEST_S:g} s; if not, check --rate or --unit time="
        channels = self._evidence[-1][1].channels
        return _likely_cause(Block.join([b for _, b in self._evidence if b.channels == channels]))


def _likely_cause(block: Block) -> str:
    channels = [parse_channel(name) for name in block.channels]
    values = block.values * [channel.gain for channel in channels]
    moving, signals = [], []
    for side, role in dict.fromkeys((c.side, c.role) for c in channels):
        own = [at for at, c in enumerate(channels) if (c.side, c.role) == (side, role)]
        if role in _MOVES and len(rows := finite(values[:, own])) > 1:
            signals.append(rows)
            moving += [role] * _MOVES[role](rows)
    if not signals:
        return "the sensor gives no valid values; check its cable and battery"
    if not any(np.ptp(rows, axis=0).any() for rows in signals):
        return "the sensor seems stuck, since its value never changes; check its wiring"
    if not moving:
        return "the sensor seems still, with nothing but noise; if someone walks, check its wiring"
    return f"the signal moves, but not as a leg does in walking; {_ADVICE[moving[0]]}"


def _is_loaded(rows: Floats) -> bool:
    force = rows.sum(axis=1)
    levels = len(np.unique(force))
    smooth = np.abs(np.diff(force)).mean() < NOISY * np.ptp(force)
    return bool(smooth and (levels == 2 or levels >= LEVELS))


_MOVES: dict[str, Callable[[Floats], bool]] = {
    "force": _is_loaded,
    "acc": lambda rows: bool(
        np.ptp(np.percentile(rows, [5, 95], axis=0), axis=0).max() > STILL_M_S2
    ),
    "gyr": lambda rows: bool(np.percentile(lengths(rows), 95) > STILL_DEG_S),
    "toe": lambda rows: bool(np.ptp(rows, axis=0).max() > STILL_MM),
}
_ADVICE = {
    "force": "if someone walks, check that the sensor is under the foot, and try --invert",
    **dict.fromkeys(IMU, f"if someone walks, check --unit and --rate, and {_WEAR_IT}"),
    "toe": "if someone walks, check --up, --unit and --rate",
}
