"""Listens to a port for a moment, to tell what is on it."""

from collections.abc import Sequence
from time import monotonic
from typing import Any

from streamgait.live.link import Link, Route
from streamgait.live.sources.ports import explain, open_port, read_waiting
from streamgait.wire import AutoDecoder

BAUD_RATES = (115_200, 9600, 921_600, 230_400, 460_800, 57_600)
WAIT_S, LISTEN_S = 3.0, 1.0
"""An Arduino restarts when its port is opened, and is silent for two seconds."""


def probe(url: str, baud_rates: Sequence[int]) -> dict[str, Any]:
    verdict = ""
    for baud in baud_rates:
        link = Link(url, Route(url), "auto", messages=False, now_s=monotonic())
        packets, first_s, until_s = [], None, monotonic() + WAIT_S
        try:
            with open_port(url, baud) as port:
                while (now_s := monotonic()) < until_s:
                    if data := read_waiting(port):
                        packets += link.decode(data, now_s)
                        if packets and first_s is None:
                            first_s, until_s = monotonic(), monotonic() + LISTEN_S
        except OSError as error:
            if not packets:
                return {"sends": explain(error)}
        if packets and isinstance(link.decoder, AutoDecoder):
            return {
                "sends": link.decoder.format,
                "baud": baud,
                "samples_a_second": round(
                    sum(len(packet.values) for packet in packets) / LISTEN_S, -1
                ),
                "fields": list(packets[-1].names),
            }
        if link.puzzled_since_s is None:
            return {"sends": verdict or "nothing"}
        verdict = verdict or link.diagnose()
    return {"sends": verdict}
