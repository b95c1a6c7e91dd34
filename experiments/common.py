"""What the experiments share."""

import os
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import xarray as xr

from hedgerow.inference.fitting import steps_of
from hedgerow.inference.problems import Steps
from hedgerow.inference.running.loop import finish
from hedgerow.models import boundary


def fitted(data: Any, package: Any = boundary, **options: Any) -> Steps[xr.DataTree]:
    """For a trial to `yield from`, so that its replicates can advance together."""
    return steps_of(package.fit, data, progress=False, **options)


def quiet_fit(data: Any, package: Any = boundary, **options: Any) -> xr.DataTree:
    """Warnings stay in the result, where the experiments count them."""
    return finish(fitted(data, package, **options))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """In CPU seconds; on an accelerator, where those mean nothing, by the clock."""
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    started = clock()
    return work(), clock() - started


def by_the_clock(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def on_two_cores() -> None:
    """For a benchmark's process, which starts on one."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(os.getppid()))[:2])


def peak_gigabytes() -> float:
    """Of this process so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, 2)


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """A table, ready for the manual."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
