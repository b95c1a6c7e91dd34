"""Start a local Dask cluster, or join one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .options import UsageError

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """An executor, or None if neither is asked for."""
    if not (workers or scheduler):
        yield None
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise UsageError(
            "A cluster needs Dask: pip install distributed (hedgerow's extra 'cluster')."
        ) from error
    if scheduler:
        try:
            client = Client(scheduler, timeout="15s", set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(f"Cannot join the scheduler {scheduler}: {error}") from error
        with client:
            yield client.get_executor(pure=False)
        return
    # Processes, loopback and no dashboard: Dask's defaults would look for an outside address.
    local: dict[str, Any] = {"processes": True, "host": "127.0.0.1", "dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 50}
    # The first worker would otherwise take three quarters of a GPU's memory.
    local["env"] = {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=0, **local) as started,
        Client(started, set_as_default=False) as client,
    ):
        yield client.get_executor(pure=False)
