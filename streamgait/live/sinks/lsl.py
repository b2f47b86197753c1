"""Events as a marker stream of Lab Streaming Layer, each stamped at its own time."""

import asyncio
import socket
from collections.abc import Sequence
from time import monotonic
from urllib.parse import unquote

from streamgait.errors import UsageError
from streamgait.events import Event, event_types
from streamgait.live.hub import Hub
from streamgait.live.liblsl import load_pylsl
from streamgait.live.sinks.base import Sink, SinkSettings
from streamgait.live.urls import split_options
from streamgait.writers import as_json

LINGER_S = 0.5
"""At the end, for liblsl's own thread to send the last markers."""


class LslSink(Sink):
    """liblsl queues for each consumer by itself, so nothing waits here."""

    def __init__(self, url: str, settings: SinkSettings) -> None:
        name, options = split_options(url, ["format", "only"])
        if not name or options.get("format", "json") not in ("json", "label"):
            raise UsageError(f"{url}: write lsl://NAME[?format=json|label]")
        super().__init__(f"lsl://{name}")
        self._title, self._as_label = unquote(name), options.get("format") == "label"
        self.only = event_types(options["only"].split(",")) if "only" in options else None
        self._lsl = load_pylsl()

    def attach(self, hub: Hub) -> None:
        self._hub, hub.keeps_time = hub, True
        # A recorder finds a stream again by its id, after this process has restarted.
        own_id = f"streamgait-{socket.gethostname()}-{self._title}"
        info = self._lsl.StreamInfo(self._title, "Markers", 1, 0, "string", own_id)
        self._outlet = self._lsl.StreamOutlet(info)

    def put(self, events: Sequence[Event]) -> int:
        device, ahead_s = self._hub.devices[events[0].device], self._lsl.local_clock() - monotonic()
        for event in events:
            if device.intake.is_on_host_clock:
                stamp_s = device.own_zero_s + event.time_s
            else:
                stamp_s = device.instant_s(event.time_s) + ahead_s
            label = " ".join(filter(None, (event.type, event.side)))
            self._outlet.push_sample(
                [label if self._as_label else as_json(event).decode()], stamp_s
            )
        return 0

    async def run(self) -> None:
        await self.closed.wait()
        await asyncio.sleep(LINGER_S * self._outlet.have_consumers())
        del self._outlet
