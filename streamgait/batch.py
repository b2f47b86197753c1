"""Many recordings at once, on every core, with their events in the order of the files."""

import multiprocessing
import os
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from streamgait.analysis.baseline import Baseline
from streamgait.analysis.settings import Analysis
from streamgait.engine import Engine
from streamgait.errors import StreamgaitError
from streamgait.events import Event
from streamgait.naming import Hints
from streamgait.offline import run_through
from streamgait.recordings import open_recording

FEWEST_FOR_WORKERS = 4
"""Fewer files are done before a worker has started."""


@dataclass(frozen=True)
class Job:
    source: str
    model: str | None
    hints: Hints
    analysis: Analysis


@dataclass
class Outcome:
    """How a job ended. `notes` are about its file, and `limits` about its kind of sensor."""

    source: str
    error: str = ""
    notes: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    baseline: Baseline | None = None


Item = list[Event] | Outcome


def run_jobs(jobs: Sequence[Job]) -> Iterator[Item]:
    """Each job's batches of events and then its outcome. A bad file does not stop the rest."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    yield from _run(jobs[0])  # This also compiles the kernels, once, for the workers to load.
    if len(jobs) < FEWEST_FOR_WORKERS or cores < 2:
        for job in jobs[1:]:
            yield from _run(job)
        return
    pool = ProcessPoolExecutor(min(cores, len(jobs) - 1), multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder:
        try:
            spools = [Path(folder, str(number)) for number in range(1, len(jobs))]
            for spool in pool.map(_spool, jobs[1:], spools):
                with spool.open("rb") as file:
                    while file.peek(1):
                        yield pickle.load(file)
                spool.unlink()
        finally:
            pool.shutdown(cancel_futures=True)


def _spool(job: Job, path: Path) -> Path:
    """Results wait in a private temporary file, so that a long recording needs no memory."""
    with path.open("wb") as file:
        for item in _run(job):
            pickle.dump(item, file)
    return path


def _run(job: Job) -> Iterator[Item]:
    outcome = Outcome(job.source)
    try:
        recording = open_recording(job.source, job.hints)
        recording.remarks.follow(lambda remark: outcome.notes.append(str(remark)))
        engine = Engine(recording.name, model=job.model, analysis=job.analysis)
        yield from run_through(engine, recording)
        outcome.limits, outcome.baseline = engine.notes, engine.baseline()
    except StreamgaitError as error:
        outcome.error = str(error)
    yield outcome
