"""Many recordings at once, on every core, with their events in the order of the files."""

import multiprocessing
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path

from streamgait._util.concurrency import usable_cores
from streamgait.analysis.baseline import Baseline
from streamgait.analysis.settings import Analysis
from streamgait.engine import Engine
from streamgait.errors import StreamgaitError
from streamgait.events import Event
from streamgait.models import Model
from streamgait.naming import Hints
from streamgait.offline import run_through
from streamgait.recordings import Source, open_recording

MIN_FOR_WORKERS = 4
"""Fewer files are done before a worker has started."""


@dataclass(frozen=True)
class Job:
    source: Source
    model: str | Model | None
    hints: Hints
    analysis: Analysis
    clock: str | None = None


@dataclass
class Outcome:
    """How a job ended. `notes` are about its file, and `limits` about its kind of sensor."""

    source: Source
    error: str = ""
    notes: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    baseline: Baseline | None = None


Item = list[Event] | Outcome


def run_jobs(jobs: Sequence[Job]) -> Iterator[Item]:
    """Each job's batches of events and then its outcome. A bad file does not stop the rest."""
    cores = usable_cores()
    yield from run_job(jobs[0])  # This also compiles the kernels, once, for the workers to load.
    if len(jobs) < MIN_FOR_WORKERS or cores < 2:
        for job in jobs[1:]:
            yield from run_job(job)
        return
    pool = _pool(min(cores, len(jobs) - 1))
    with tempfile.TemporaryDirectory() as folder:
        try:
            spools = [Path(folder, str(number)) for number in range(1, len(jobs))]
            futures = [pool.submit(_spool, *pair) for pair in zip(jobs[1:], spools, strict=True)]
            for job, spool, future in zip(jobs[1:], spools, futures, strict=True):
                if _crashed(future) and _crashes_alone(job, spool):
                    yield Outcome(job.source, unforeseen(job, "its process was ended"))
                    continue
                with spool.open("rb") as file:
                    while file.peek(1):
                        yield pickle.load(file)
                spool.unlink()
        finally:
            pool.shutdown(cancel_futures=True)


def _pool(workers: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def _crashed(future: Future[None]) -> bool:
    try:
        future.result()
    except BrokenProcessPool:
        return True
    return False


def _crashes_alone(job: Job, spool: Path) -> bool:
    """A worker that dies takes all waiting jobs with it, so each gets a process of its own."""
    with _pool(1) as pool:
        return _crashed(pool.submit(_spool, job, spool))


def unforeseen(job: Job, reason: str) -> str:
    reason = " ".join(reason.split())[:200]
    return f"{job.source}: streamgait failed on it ({reason}); export it again, or report this"


def _spool(job: Job, path: Path) -> None:
    """Results wait in a private temporary file, so that a long recording needs no memory."""
    with path.open("wb") as file:
        for item in run_job(job):
            pickle.dump(item, file)


def run_job(job: Job) -> Iterator[Item]:
    outcome = Outcome(job.source)
    try:
        recording = open_recording(job.source, job.hints)
        recording.remarks.follow(lambda remark: outcome.notes.append(str(remark)))
        engine = Engine(recording.name, model=job.model, analysis=job.analysis)
        yield from run_through(engine, recording, job.clock)
        outcome.limits, outcome.baseline = engine.notes, engine.baseline()
    except StreamgaitError as error:
        outcome.error = str(error)
    except Exception as error:  # Whatever a file does to a reader, the others are still due.
        outcome.error = unforeseen(job, f"{type(error).__name__}: {error}")
    yield outcome
