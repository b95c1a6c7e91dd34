"""Timed work for `benchmark_release`. It uses only public names, so that any commit runs it."""

import importlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


def _model(name: str) -> Any:
    return importlib.import_module(f"hedgerow.models.{name}")


def _timed(work: Callable[[], Any], clock: Any = time.perf_counter) -> tuple[Any, float]:
    started = clock()
    return work(), clock() - started


def _on_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def outlines(sides: list[int], count: int) -> dict[str, float]:
    """Medians over images of B2, in CPU seconds of `fit`. ESS is the radius's least."""
    _on_one_core()
    from arviz_stats.base.array import array_stats

    boundary, found = _model("boundary"), {}
    for side in sides:
        rows = []
        for seed in range(count):
            data = boundary.simulate("B2", seed=seed, size=side)[0]
            fit = partial(boundary.fit, data, seed=seed, progress=False)
            fit(warmup=4, draws=4)
            result, seconds = _timed(fit, time.process_time)
            ess = array_stats.ess(result["posterior/radius"].values, chain_axis=0, draw_axis=1)
            rows.append((seconds, np.min(ess) / seconds, result.attrs["converged"]))
        seconds, rate, _ = np.median(rows, 0)
        found |= {f"{side}: s": seconds, f"{side}: ESS a second": rate}
        found[f"{side}: converged"] = np.mean(rows, 0)[2]
    return found


def rings(side: int) -> Any:
    radius = np.hypot(*(np.indices((side, side)) - side / 2.1))
    signal = 10 * np.exp(-((radius % 25 - 12) ** 2) / 4)
    image = signal + np.random.default_rng(0).normal(size=signal.shape)
    return _model("horseshoe").prepare(image, center=(side / 2.1, side / 2.1))


def sweep(side: int) -> dict[str, float]:
    """From two fits of one chain that differ in length, after one that compiles.

    Both are long enough to keep as many whole draws, so they measure sources at the same cost.
    """
    _on_one_core()
    fit = partial(_model("horseshoe").fit, rings(side), chains=1, warmup=20, progress=False)
    _, short, long = (_timed(partial(fit, draws=n), time.process_time)[1] for n in (4, 40, 140))
    return {"s a sweep": (long - short) / 100}


def curves(sizes: list[int]) -> dict[str, float]:
    """Medians over noisy sines at unsorted x. The first of each size compiles."""
    spline, found = _model("spline"), {}
    for size in sizes:
        rows = []
        for seed in range(10 if size < 500_000 else 4):
            rng = np.random.default_rng(seed)
            x = rng.random(size)
            y = x + 1.4 * np.sin(2 * np.pi * x) + 0.3 * rng.standard_normal(size)
            data, preparing = _timed(partial(spline.prepare, x, y))
            result, fitting = _timed(partial(spline.fit, data, progress=False))
            assert result.attrs["converged"]
            rows.append((preparing, fitting, _timed(partial(spline.summarize, result))[1]))
        names = (f"{size:,}: {x}" for x in ("prepare", "fit", "summarize"))
        found |= dict(zip(names, np.median(rows[1:], 0), strict=True))
    return found


def many(name: str, case: str, size: int, count: int) -> dict[str, float]:
    """A first batch compiles."""
    from hedgerow.inference import fit_many

    package = _model(name)
    datasets = [package.simulate(case, seed=seed, size=size)[0] for seed in range(count)]
    fit_many(package.fit, datasets[:64], progress=False)
    table, seconds = _timed(partial(fit_many, package.fit, datasets, progress=False))
    found = {"s a fit": seconds / count, "least ESS": table["min_ess"].median()}
    return found | {"converged": (table["status"] == "done").mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the short fits
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
