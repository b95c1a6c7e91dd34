"""The command line of an experiment, and its replicates, which are stored as they end."""

import argparse
import itertools
import re
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedgerow.cli.clusters import cluster
from hedgerow.inference.batches.jobs import DONE, Job, run_jobs
from hedgerow.inference.problems import Steps

from .common import log, markdown

Trial = Callable[[int], Mapping[str, Any] | Steps[Mapping[str, Any]]]


def parser(description: str | None, count: int) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    add = found.add_argument
    add("--count", type=int, default=count, help="replicates a row (default %(default)s)")
    add("--minutes", type=float, default=30, help="start no further round after this long")
    add("--only", metavar="REGEX", default="", help="the rows whose names match")
    add("--quick", action="store_true", help="two small replicates, to check that it runs")
    add("--out", type=Path, default=Path("experiment-results"), help="empty it to start afresh")
    add("--workers", type=int, help="local Dask processes")
    add("--scheduler", metavar="ADDRESS", help="of a running Dask cluster")
    add("--batch-size", type=int, help="replicates that advance together under vmap")
    return found


class Study:
    """Run again, it goes on from the replicates that are stored under `--out`."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.args, self.count = args, 2 if args.quick else args.count
        self.folder = args.out.absolute() / (name + "-quick" * args.quick)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._tables: list[str] = []

    def run(self, trials: Mapping[str, Trial], quick: str = "") -> dict[str, pd.DataFrame]:
        """By row, `trial(seed)` for seeds from 0. The pattern `quick` picks that mode's rows."""
        pattern = self.args.only or (quick if self.args.quick else "")
        trials = {name: x for name, x in trials.items() if re.search(pattern, name)}
        rows: dict[str, dict[int, Any]] = {name: {} for name in trials}
        failure = None
        with cluster(self.args.workers, self.args.scheduler) as executor:
            for job, row, old in run_jobs(self._jobs(trials), executor, self.args.batch_size):
                if row["status"] != DONE:
                    log(failure := f"{job.name} #{job.owner} failed: {row['message']}")
                    continue
                rows[job.name][int(job.owner)] = row["found"]
                if not old:
                    log(f"{job.name} #{job.owner}: done")
        if failure:
            raise RuntimeError(failure)
        return {name: pd.DataFrame.from_dict(x, "index").sort_index() for name, x in rows.items()}

    def _jobs(self, trials: Mapping[str, Trial]) -> Iterator[Job]:
        """In rounds, so that all rows have as many when the time is up."""
        deadline, done = time.monotonic() + 60 * self.args.minutes, 0
        while done < self.count and (not done or time.monotonic() < deadline):
            more = max(done // 2, 5) if deadline < np.inf else self.count
            seeds = range(done, min(done + more, self.count))
            for (name, trial), seed in itertools.product(trials.items(), seeds):
                folder = self.folder / re.sub(r"[^\w.]+", "-", name) / str(seed)
                work = partial(_attempt, trial, seed)
                yield Job(name, work, folder, str(seed), name + metadata.version("hedgerow"))
            done = seeds.stop

    def report(self, rows: list[dict[str, Any]]) -> None:
        if rows:
            self._tables.append(markdown(rows))
            print(self._tables[-1], end="\n\n", flush=True)
            (self.folder / "table.md").write_text("\n\n".join(self._tables) + "\n", "utf-8")


def outcome(found: Any) -> Steps[Any]:
    """What a trial gave, or what its steps return."""
    return (yield from found) if isinstance(found, Generator) else found


def _attempt(trial: Trial, seed: int) -> Steps[dict[str, Any]]:
    found = yield from outcome(trial(seed))
    return {"status": DONE, "found": {name: float(x) for name, x in found.items()}}


def with_error(values: Any, digits: int = 2) -> str:
    """The mean, and its standard error in brackets."""
    values = pd.Series(np.asarray(values, float)).dropna()
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})" if len(values) else ""


def per_cent(values: Any, digits: int = 0) -> str:
    return f"{100 * np.nanmean(values):.{digits}f}" if np.isfinite(values).any() else ""
