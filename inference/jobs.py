"""Work through a batch: here or on an executor, skipping what is finished, past any failure."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax

from ..formats.errors import FormatError
from . import ledger
from .convoy import together
from .errors import FitWarning, InputError
from .settings import whole_number

DONE, NOT_CONVERGED, REFUSED, FAILED = "done", "not converged", "refused", "failed"
_WIDTH = 64  # fits at a time on each accelerator
_IN_FLIGHT = 256  # chunks that an executor is given ahead

Row = dict[str, Any]


class Job(NamedTuple):
    """`work()` fits one input, writes into `folder` if there is one, and returns its row.

    owner: what tells this input from every other, in this batch or a later one.
    fingerprint: changes with anything that would change the result.
    """

    name: str
    work: Callable[[], Row]
    folder: Path | None = None
    owner: str = ""
    fingerprint: str = ""


def run_jobs(
    jobs: Iterable[Job], executor: Executor | None, batch_size: int | None
) -> Iterator[tuple[Job, Row, bool]]:
    """Each job with its row, as they end, and whether it was finished before."""
    size, chunk = width(batch_size, executor), []
    running: dict[Future[list[Row]], list[Job]] = {}
    ended: SimpleQueue[Future[list[Row]]] = SimpleQueue()  # `wait` can miss a cancelled future

    def collect(most: int) -> Iterator[tuple[Job, Row, bool]]:
        while len(running) > most or not ended.empty():
            own = running.pop(future := ended.get())
            error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
            rows = [_failure(error)] * len(own) if error else future.result()
            for job, row in zip(own, rows, strict=True):
                if job.folder and row["status"] in (REFUSED, FAILED):
                    ledger.withdraw(job.folder, job.fingerprint)
                yield job, row, False

    try:
        for job in itertools.chain(jobs, [None]):
            if job and job.folder and (row := ledger.finished(job.folder, job.fingerprint)):
                yield job, row, True
            elif job:
                chunk.append(job)
            if chunk and (len(chunk) == size or job is None):
                running[future := _submit(executor, chunk)], chunk = chunk, []
                future.add_done_callback(ended.put)
                yield from collect(_IN_FLIGHT if executor else 0)
        yield from collect(0)
    finally:
        for future in running:
            future.cancel()


def width(batch_size: int | None, executor: Executor | None) -> int:
    if batch_size is None:  # on a CPU, vmap makes every chain wait for the longest trajectory
        plain = executor is not None or jax.default_backend() == "cpu"
        return 1 if plain else _WIDTH * jax.local_device_count()
    return whole_number("batch_size", batch_size, 1)


def _submit(executor: Executor | None, chunk: list[Job]) -> Future[list[Row]]:
    for job in chunk:
        if job.folder:
            ledger.claim(job.folder, job.owner)
    future: Future[list[Row]] = Future()
    try:
        if executor:
            return executor.submit(_run_chunk, chunk)
        future.set_result(_run_chunk(chunk))
    except Exception as error:  # such as a pool that lost a worker
        future.set_exception(error)
    return future


def _run_chunk(chunk: list[Job]) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are in the rows
        if len(chunk) == 1:
            return [_run(chunk[0])]
        found = together([partial(_run, job) for job in chunk])
    return [_failure(row) if isinstance(row, BaseException) else row for row in found]


def _run(job: Job) -> Row:
    try:
        row = job.work()
        if job.folder and row["status"] in (DONE, NOT_CONVERGED):
            ledger.finish(job.folder, job.owner, job.fingerprint, row)
    except Exception as error:
        return _failure(error)
    return row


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
