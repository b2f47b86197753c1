"""Puts events on a clock that others can read too: the device's own, or Unix time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from streamgait.errors import UsageError
from streamgait.events import Event

CLOCKS = ("device", "utc")


def check_clock(clock: str | None) -> None:
    if clock is not None and clock not in CLOCKS:
        raise UsageError(f"there is no clock {clock!r}; choose from {', '.join(CLOCKS)}")


def clocked(events: Sequence[Event], zero_s: float) -> list[Event]:
    """`zero_s` is what the clock read at their time 0, and NaN if that is unknown."""
    if not math.isfinite(zero_s):
        return list(events)
    typed: Sequence[Any] = events  # Only each type of event has the field, and not their base.
    return [replace(event, clock_s=round(float(zero_s) + event.time_s, 6)) for event in typed]
