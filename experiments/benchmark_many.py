"""`fit_many` on all cores: part of `experiments.benchmark`."""

import os
import signal
import tempfile
import threading
import time
from functools import partial
from typing import Any

_CASES = {"spline": ("sine", 100), "boundary": ("B2", 64)}


def under_vmap(name: str, quick: bool) -> list[dict[str, Any]]:
    """The host's part is what no accelerator would shorten."""
    from hedgerow.inference import fit_many

    from .accelerators import CASES, clocked

    (case, size), package, count = _CASES[name], CASES[name][0], 2 if quick else 64
    datasets = [package.simulate(case, seed=seed, size=size)[0] for seed in range(count)]
    for _ in range(2):
        with clocked() as found:
            fit_many(package.fit, datasets, batch_size=count, progress=False)
    parts = {"compiled": found["compiled"], "host": found["seconds"] - found["compiled"]}
    return [{f"{x}, seconds a fit": round(spent / count, 3) for x, spent in parts.items()}]


def on_workers(quick: bool) -> list[dict[str, Any]]:
    """A scored and stored study on local Dask workers that have compiled. Last, one is killed."""
    from hedgerow.cli.clusters import cluster
    from hedgerow.inference import fit_many
    from hedgerow.models import spline

    from .common import log

    pairs, rows = [spline.simulate("sine", seed=k) for k in range(8 if quick else 200)], []
    study = partial(fit_many, spline.fit, measure=spline.score, progress=False)
    for workers, runs in (1, [pairs]), (2, [pairs, pairs[:40]]):
        with cluster(workers, None) as executor:
            study(pairs[:6], executor=executor)
            for kills, own in enumerate(runs):
                if kills:
                    victim = next(iter(executor._client.run(os.getpid).values()))
                    threading.Timer(1 if quick else 5, os.kill, (victim, signal.SIGKILL)).start()
                with tempfile.TemporaryDirectory() as out:
                    started = time.perf_counter()
                    done = int((study(own, executor=executor, out=out)["status"] == "done").sum())
                    seconds = round(time.perf_counter() - started, 1)
                row = {"workers": workers, "killed": kills, "fits": len(own), "done": done}
                rows.append(row | {"seconds": seconds})
                log(str(rows[-1]))
    return rows


MEASUREMENTS = {"spline, on workers": on_workers} | {
    f"{name}, under vmap": partial(under_vmap, name) for name in _CASES
}
