"""Jobs on a Dask cluster, whose workers must see the files under the same paths."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from streamgait.errors import StreamgaitError, require_extra
from streamgait.kernels.cache import source_digest
from streamgait.models import load_model
from streamgait.offline.batch import Item, Job, Outcome, run_job, unforeseen
from streamgait.recordings import Source
from streamgait.recordings.feet import Feet

log = logging.getLogger(__name__)

CONNECT_S, WORKERS_S = 10, 10
"""How long the scheduler may take to answer, and its first worker before that is said."""
AHEAD = 3
"""Jobs under way for each thread of the cluster. Results wait there until it is their turn."""


def run_on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Item]:
    """As `run_jobs`. Dask itself repeats the jobs of a worker that dies."""
    require_extra("cluster", "distributed")
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StreamgaitError(
            f"--cluster {address}: no Dask scheduler answers ({error}); give its tcp://HOST:PORT"
        ) from None
    with client:
        _await_worker(client, address)
        folder, digest = Path.cwd(), _digest()
        waiting, under_way = iter(jobs), deque[tuple[Job, Any]]()

        def submit(job: Job) -> Any:
            return client.submit(_run, _portable(job, folder), digest, pure=False)

        while True:
            room = max(AHEAD * sum(client.nthreads().values()), 1) - len(under_way)
            under_way += ((job, submit(job)) for job in islice(waiting, max(room, 0)))
            if not under_way:
                return
            job, future = under_way.popleft()
            if (items := _result(future, address)) is None:
                # It may only have shared its workers with a job that kills them.
                for _, other in under_way:
                    _result(other, address)
                items = _result(submit(job), address)
            yield from _as_at_home(items, job, folder)


def _await_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, WORKERS_S)
    except TimeoutError:
        log.warning("the cluster has no worker, and is waited for; run `dask worker %s`", address)
        client.wait_for_workers(1)


def _result(future: Any, address: str) -> list[Item] | None:
    """None if its workers died."""
    from distributed import KilledWorker

    try:
        items: list[Item] = future.result()
    except KilledWorker:
        return None
    except StreamgaitError:
        raise
    except Exception as error:  # A job catches all of its own, so this is the cluster's.
        raise StreamgaitError(
            f"--cluster {address}: it failed ({type(error).__name__}: {error}); see that the "
            "scheduler runs, and that it and each worker have this streamgait installed"
        ) from None
    return items


def _digest() -> str:
    return source_digest(Path(__file__).parents[1])


def _run(job: Job, digest: str) -> list[Item]:
    if digest != _digest():
        raise StreamgaitError("a worker has another streamgait; install this one on each")
    return list(run_job(job))


def _portable(job: Job, folder: Path) -> Job:
    """With its models in it, and its paths whole, since a worker runs in a folder of its own."""

    def whole(source: Source) -> Any:
        if isinstance(source, Feet):
            return replace(
                source, files={s: list(map(whole, own)) for s, own in source.files.items()}
            )
        return source if str(source).startswith("physionet:") else str(folder / source)

    model = job.model and load_model(job.model)
    return replace(job, source=whole(job.source), model=model, analysis=job.analysis.loaded())


def _as_at_home(items: list[Item] | None, job: Job, folder: Path) -> list[Item]:
    """Messages name the file as the user did."""
    if items is None:
        return [Outcome(job.source, unforeseen(job, "its process was ended"))]
    outcome = items[-1]
    assert isinstance(outcome, Outcome)
    outcome.source = job.source
    if not Path(job.source).is_absolute():
        added = str(folder / "_")[:-1]
        outcome.error, *outcome.notes = (
            t.replace(added, "") for t in (outcome.error, *outcome.notes)
        )
    return items
