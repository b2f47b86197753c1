"""Whole recordings and arrays through the engine, at full speed."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from streamgait.analysis.settings import Analysis
from streamgait.engine import Engine
from streamgait.engine.driver import EngineDriver, check_clock
from streamgait.errors import DataError
from streamgait.events import Event
from streamgait.intake.timing.clocks import EPOCH_S
from streamgait.models import Model
from streamgait.naming import Hints
from streamgait.output.lines import CSV_COLUMNS
from streamgait.recordings import Recording, naming_file, open_recording
from streamgait.recordings.arrays import open_arrays
from streamgait.recordings.feet import names_files
from streamgait.remarks import Remark
from streamgait.samples import Block

if TYPE_CHECKING:
    import pandas as pd


def detect(
    source: "str | os.PathLike[str] | Mapping[str, ArrayLike] | pd.DataFrame | ArrayLike | Block",
    *,
    model: str | os.PathLike[str] | Model | None = None,
    rate_hz: float | None = None,
    hints: Hints | None = None,
    analysis: Analysis | None = None,
    on_remark: Callable[[Remark], None] | None = None,
    clock: str | None = None,
) -> list[Event]:
    """All events of a recording, or of arrays by channel name, in the order of their detection.

    A file for each foot is given as `{"left": path, "right": path}`.
    The columns of a single array are numbered from 1, and a data frame's index may be its time.
    `rate_hz` is needed where the data have no time, and `hints` where names or units are unusual.
    What was assumed and what is wrong goes to `on_remark`, or else to the `streamgait` logger.
    `clock` is "device" or "utc", and adds `clock_s`.
    """
    hints = hints or Hints()
    if rate_hz is not None:
        hints = replace(hints, rate_hz=rate_hz)
    if isinstance(source, str | os.PathLike) or names_files(source):
        recording = open_recording(source, hints)
    else:
        recording = open_arrays(source, hints)
    engine = Engine(recording.name, model=model, analysis=analysis)
    if on_remark:
        recording.remarks.follow(on_remark)
    else:
        recording.log_remarks()
    return [event for events in run_through(engine, recording, clock) for event in events]


def run_through(
    engine: Engine, recording: Recording, clock: str | None = None
) -> Iterator[list[Event]]:
    """A recording's events, a batch for each of its blocks, so that memory stays flat."""
    driver = EngineDriver(engine, recording.remarks)
    zero_s = _zero_s(recording, clock) if clock else math.nan
    for block in recording.blocks():
        blamed = naming_file(recording.path, recording.missing)
        with nullcontext() if recording.format == "arrays" else blamed:
            events = driver.push(block)
        yield driver.with_clock(events, zero_s)
    if events := driver.flush():
        yield driver.with_clock(events, zero_s)
    driver.finish()
    made, unmet = engine.strike_forecasts
    if unmet:
        recording.remarks.note("forecasts", f"{unmet} of {made} strike forecasts had no strike")


def _zero_s(recording: Recording, clock: str) -> float:
    """What the chosen clock read at the recording's time 0. It raises if that is unknown."""
    check_clock(clock)
    if math.isnan(recording.zero_s):
        raise DataError(f"{recording.path}: it has no clock of its own; leave out --clock")
    if clock == "utc" and recording.zero_s < EPOCH_S:
        raise DataError(f"{recording.path}: its clock does not tell the date; use --clock device")
    return recording.zero_s


def to_frame(events: Iterable[Event]) -> "pd.DataFrame":
    """A row an event, with the columns that these events have."""
    import pandas as pd

    frame = pd.DataFrame([event.to_dict() for event in events])
    columns = [name for at, name in enumerate(CSV_COLUMNS) if name in frame or at < 5]
    counts = {name: "Int64" for name in ("stride", "k", "strides", "steps") if name in frame}
    return frame.reindex(columns=columns).astype(counts)
