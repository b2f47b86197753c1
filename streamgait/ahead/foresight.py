"""Chooses how each foot that a sensor speaks for is followed."""

from streamgait.ahead.base import Follower
from streamgait.ahead.by_contacts import ContactFollower
from streamgait.ahead.by_signal import SignalFollower
from streamgait.ahead.network import bundled_network
from streamgait.ahead.signals import SIGNALS
from streamgait.analysis.settings import Analysis
from streamgait.channels import Side
from streamgait.detectors.track import Track
from streamgait.events import Event, HeelStrike, Placement, ToeOff

OFF_THE_LEG = ("trunk", "wrist")


class Foresight:
    """A network follows the leg that wears an IMU or markers, and the contacts any other."""

    def __init__(
        self, device: str, side: Side, sensor: str, track: Track, analysis: Analysis, place: str
    ) -> None:
        self._device, self._track, self._analysis = device, track, analysis
        self._own: SignalFollower | None = None
        if sensor in SIGNALS and place not in OFF_THE_LEG:
            chosen = (network for network in analysis.ahead_networks if network.sensor == sensor)
            network = next(chosen, None) or bundled_network(sensor)
            self._own = SignalFollower(device, side, track, analysis, network)
        self._others: dict[Side, ContactFollower] = {}
        self._followers: list[Follower] = [self._own] if self._own else []
        self._reached = 0

    def restart(self, start: int) -> None:
        self._reached = start
        for follower in self._followers:
            follower.restart(start)

    def advance(self, stop: int, events: list[Event]) -> None:
        self._reached = stop
        for follower in self._followers:
            follower.advance(stop, events)

    def observe(self, event: Event, from_the_trunk: bool) -> None:
        if isinstance(event, Placement) and self._own:
            self._own.is_muted = (event.stated or event.place) in OFF_THE_LEG
        elif isinstance(event, HeelStrike | ToeOff):
            self._follower(event.side, from_the_trunk).observe(event)

    def phases(self, now_s: float) -> dict[Side, float]:
        """In percent, of the feet that walk."""
        shares = ((f.side, f.share_at(now_s * self._track.rate_hz)) for f in self._followers)
        return {side: 100 * share for side, share in shares if share is not None}

    def _follower(self, side: Side, from_the_trunk: bool) -> Follower:
        if self._own and not from_the_trunk:
            return self._own
        if side not in self._others:
            self._others[side] = follower = ContactFollower(
                self._device, side, self._track, self._analysis, self._reached
            )
            self._followers.append(follower)
        return self._others[side]
