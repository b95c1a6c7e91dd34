"""Work through a batch: here or on an executor, skipping what is finished, past any failure."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

from ...formats.errors import FormatError
from ..errors import InputError
from ..problems import Steps
from ..running.loop import run
from ..settings import whole_number
from . import ledger

DONE, NOT_CONVERGED, REFUSED, FAILED = "done", "not converged", "refused", "failed"
_IN_FLIGHT = 256  # chunks that an executor is given ahead

Row = dict[str, Any]


class Job(NamedTuple):
    """The steps `work()` fit one input, write into `folder` if there is one, and return its row.

    owner: what tells this input from every other, in this batch or a later one.
    fingerprint: changes with anything that would change the result.
    """

    name: str
    work: Callable[[], Steps[Row]]
    folder: Path | None = None
    owner: str = ""
    fingerprint: str = ""


def run_jobs(
    jobs: Iterable[Job], executor: Executor | None, batch_size: int | None
) -> Iterator[tuple[Job, Row, bool]]:
    """Each job with its row, as they end, and whether it was finished before."""
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    before: deque[tuple[Job, Row, bool]] = deque()

    def due() -> Iterator[Job]:
        for job in jobs:
            if job.folder and (row := ledger.finished(job.folder, job.fingerprint)):
                before.append((job._replace(work=_nothing), row, True))
                continue
            if job.folder:
                ledger.claim(job.folder, job.owner)
            yield job

    for job, row in _on(executor, due(), size or 1) if executor else _here(due(), size):
        if job.folder and row["status"] in (REFUSED, FAILED):
            ledger.withdraw(job.folder, job.fingerprint)
        while before:
            yield before.popleft()
        yield job, row, False
    yield from before


def _nothing() -> Any:
    """In place of a finished job's work, which holds its data."""


def _here(jobs: Iterable[Job], batch_size: int | None) -> Iterator[tuple[Job, Row]]:
    return (ended for _, ended in run(map(_run, jobs), batch_size))


def _chunk(jobs: list[Job]) -> list[Row]:
    return [row for _, (_, row) in sorted(run(map(_run, jobs), len(jobs)), key=lambda x: x[0])]


def _on(executor: Executor, jobs: Iterator[Job], size: int) -> Iterator[tuple[Job, Row]]:
    running: dict[Future[list[Row]], list[Job]] = {}
    ended: SimpleQueue[Future[list[Row]]] = SimpleQueue()  # `wait` can miss a cancelled future

    def collect(most: int) -> Iterator[tuple[Job, Row]]:
        while len(running) > most or not ended.empty():
            own = running.pop(future := ended.get())
            error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
            rows = [_failure(error)] * len(own) if error else future.result()
            yield from zip(own, rows, strict=True)

    try:
        while chunk := [*itertools.islice(jobs, size)]:
            try:
                future = executor.submit(_chunk, chunk)
            except Exception as error:  # such as a pool that lost a worker
                (future := Future[list[Row]]()).set_exception(error)
            running[future] = chunk
            future.add_done_callback(ended.put)
            yield from collect(_IN_FLIGHT)
        yield from collect(0)
    finally:
        for future in running:
            future.cancel()


def _run(job: Job) -> Steps[tuple[Job, Row]]:
    try:
        row = yield from job.work()
        if job.folder and row["status"] in (DONE, NOT_CONVERGED):
            ledger.finish(job.folder, job.owner, job.fingerprint, row)
    except Exception as error:
        return job, _failure(error)
    return job, row


def _failure(error: BaseException) -> Row:
    if isinstance(error, InputError | FormatError):
        return {"status": REFUSED, "message": str(error)}
    return {"status": FAILED, "message": f"{type(error).__name__}: {error}"}


def verdict_row(verdict: Mapping[Any, Any], messages: list[str]) -> Row:
    """The columns that every fit has."""
    row: Row = {"status": DONE if verdict["converged"] else NOT_CONVERGED}
    row |= {name: verdict[name] for name in ("max_rhat", "min_ess", "divergences")}
    if "noise_terms" in verdict:
        row["noise_terms"] = " ".join(verdict["noise_terms"]) or "plain"
    return row | {"message": " ".join(messages)}


def as_table(rows: list[Row]) -> Any:
    """With the long messages last. Whole numbers stay whole where other rows lack them."""
    import pandas as pd

    table = pd.DataFrame(rows, columns=None if rows else ["input", "status"])
    for name in table.columns[table.isna().any()]:
        if pd.api.types.infer_dtype(column := [row.get(name) for row in rows]) == "integer":
            table[name] = pd.array(column, "Int64")
    return table.reindex(columns=[*table.columns.drop("message", errors="ignore"), "message"])
