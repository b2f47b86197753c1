"""Runs many recordings on all cores, and yields their events in the order of the files."""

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

MIN_JOBS_FOR_WORKERS = 4
"""With fewer jobs, this process would finish them all before a worker process had started."""


@dataclass(frozen=True)
class Job:
    """One recording to detect events in, with the settings to use for it."""

    source: Source
    model: str | Model | None
    hints: Hints
    analysis: Analysis
    clock: str | None = None


@dataclass
class Outcome:
    """How the job on one recording ended, which is reported after that recording's events.

    Attributes:
        source: The recording.
        error: Why the job failed, or empty if it succeeded.
        notes: The remarks on the file, as text.
        limits: What the recording's kind of sensor cannot measure.
        baseline: The walker's symmetry baseline, if the walk gave one.
    """

    source: Source
    error: str = ""
    notes: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    baseline: Baseline | None = None


Item = list[Event] | Outcome
"""What a job yields: lists of events, and last its outcome."""


def run_jobs(jobs: Sequence[Job]) -> Iterator[Item]:
    """Yield each job's lists of events and then its outcome. A bad file does not stop the rest."""
    cores, rest = usable_cores(), jobs[1:]
    yield from run_job(jobs[0])  # This also compiles the kernels, once, for the workers to load.
    if len(jobs) < MIN_JOBS_FOR_WORKERS or cores < 2:
        for job in rest:
            yield from run_job(job)
        return
    pool = _pool(min(cores, len(rest)))
    with tempfile.TemporaryDirectory() as folder:
        try:
            spools = [Path(folder, str(number)) for number in range(1, len(jobs))]
            futures = [pool.submit(_run_to_file, *pair) for pair in zip(rest, spools, strict=True)]
            for job, spool, future in zip(rest, spools, futures, strict=True):
                if _crashed(future) and _crashes_alone(job, spool):
                    yield Outcome(job.source, failure_message(job, "its process was ended"))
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
    """Run a job again in a process of its own, and return whether that process dies too.

    A worker that dies fails every waiting job of its pool, so only this shows which job is at
    fault.
    """
    with _pool(1) as pool:
        return _crashed(pool.submit(_run_to_file, job, spool))


def failure_message(job: Job, reason: str) -> str:
    """The error for a job that failed in an unforeseen way, such as by a bug or a crash."""
    reason = " ".join(reason.split())[:200]
    return f"{job.source}: streamgait failed on it ({reason}); export it again, or report this"


def _run_to_file(job: Job, path: Path) -> None:
    """Run a job and pickle its results to a private temporary file.

    They wait there for their turn, so that a long recording's events need not fit in memory.
    """
    with path.open("wb") as file:
        for item in run_job(job):
            pickle.dump(item, file)


def run_job(job: Job) -> Iterator[Item]:
    """Yield one job's lists of events and then its outcome, which holds any error."""
    outcome = Outcome(job.source)
    try:
        recording = open_recording(job.source, job.hints)
        recording.remarks.follow(lambda remark: outcome.notes.append(str(remark)))
        engine = Engine(recording.name, model=job.model, analysis=job.analysis)
        yield from run_through(engine, recording, job.clock)
        outcome.limits, outcome.baseline = engine.notes, engine.baseline()
    except StreamgaitError as error:
        outcome.error = str(error)
    except Exception as error:  # Even a bug in a reader must not stop the other jobs.
        outcome.error = failure_message(job, f"{type(error).__name__}: {error}")
    yield outcome
