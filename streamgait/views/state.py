"""What the live views remember of each walker. All of it is bounded in size."""

from collections import deque
from collections.abc import Sequence

from streamgait.channels import Side
from streamgait.engine import Engine
from streamgait.events import (
    Event,
    Gap,
    HeelStrike,
    Mtc,
    MtcForecast,
    SensorFault,
    Stride,
    StrikeForecast,
    Symmetry,
    SymmetryChange,
    ToeOff,
)
from streamgait.live.device import Device
from streamgait.live.router import Router
from streamgait.views.formatting import in_words, outcome_of


class WalkerState:
    """One walker's recent events, as the terminal view and the dashboard show them."""

    def __init__(self, engine: Engine | None = None) -> None:
        self._engine = engine if engine and engine.looks_ahead else None
        self._forecasts: dict[Side, StrikeForecast] = {}
        self.outcomes: dict[Side, str] = {}
        """How each foot's last strike compared with its forecast, in words."""
        self.contacts: deque[HeelStrike | ToeOff] = deque(maxlen=40)
        self.strides: deque[Stride] = deque(maxlen=80)
        self.clearances: deque[Mtc] = deque(maxlen=60)
        self.forecasts: dict[tuple[Side, int], MtcForecast] = {}
        self._walked_m: dict[Side, float] = {}
        self.symmetry: Symmetry | None = None
        self.notices: deque[str] = deque(maxlen=8)

    @property
    def phases(self) -> dict[Side, float] | None:
        """Each foot's percent of its stride, or None if the engine does not follow the phase."""
        return self._engine.phases if self._engine else None

    @property
    def distance_text(self) -> str:
        """The latest stride's length and speed, and the distance so far, in words."""
        strides = (
            stride for stride in reversed(self.strides.copy()) if stride.length_m is not None
        )
        if not (last := next(strides, None)):
            return ""
        walked_m = max(self._walked_m.copy().values(), default=0)
        return f"stride {last.length_m:.2f} m at {last.speed_m_s:.2f} m/s, {walked_m:.0f} m walked"

    def heights(self) -> list[tuple[Side, int, float | None]]:
        """Each recent swing's side, stride number and toe height.

        The height is the measure that is forecast for that foot: the minimum clearance, or the
        height at peak speed.
        """
        return [
            (e.side, e.stride, e.mid_swing_mm if self.lacks_minima(e.side) else e.mtc_mm)
            for e in self.clearances.copy()
        ]

    def lacks_minima(self, side: Side) -> bool:
        """Whether a foot has so few clearance minima that its height at peak speed is forecast."""
        return (side, 1) in self.forecasts and self.forecasts[side, 1].measure != "mtc"

    def add(self, event: Event) -> None:
        if isinstance(event, HeelStrike | ToeOff):
            self.contacts.append(event)
            if isinstance(event, HeelStrike) and (
                forecast := self._forecasts.pop(event.side, None)
            ):
                self.outcomes[event.side] = outcome_of(forecast, event)
        elif isinstance(event, StrikeForecast):
            self._forecasts[event.side] = event
        elif isinstance(event, Stride):
            self.strides.append(event)
            if event.length_m is not None:
                self._walked_m[event.side] = self._walked_m.get(event.side, 0) + event.length_m
        elif isinstance(event, MtcForecast):
            self.forecasts[event.side, event.k] = event
        elif isinstance(event, Mtc):
            self.clearances.append(event)
        elif isinstance(event, Symmetry):
            self.symmetry = event
        elif isinstance(event, SensorFault) and event.reason.startswith("stuck"):
            pass  # This event comes at every rest. If it is a real fault, a remark says so.
        elif isinstance(event, Gap | SensorFault | SymmetryChange):
            self.notices.append(in_words(event))


class LiveState:
    """The recent events of all of a router's walkers, for the live views.

    A walker who leaves is forgotten, but those who are there when the pipeline ends stay in view.
    """

    def __init__(self, router: Router) -> None:
        self.walkers: dict[str, WalkerState] = {}
        self._router = router
        router.listeners.append(self._add)
        router.on_leave.append(self._forget)

    def _add(self, events: Sequence[Event]) -> None:
        name = events[0].device
        if not (walker := self.walkers.get(name)):
            device = self._router.devices.get(name)
            walker = self.walkers[name] = WalkerState(device.engine if device else None)
        for event in events:
            walker.add(event)

    def _forget(self, device: Device) -> None:
        if not self._router.finishing:
            self.walkers.pop(device.name, None)
