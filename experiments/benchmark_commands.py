"""From the prompt to the answer: seconds by the clock, on all cores."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from hedgerow.cli.command import MODELS
from hedgerow.models import boundary, horseshoe, ksbound

from .benchmark_boundary import least_ess
from .common import quiet_fit


def _seconds(folder: str, *line: str, status: int = 0) -> float:
    """With a cache of its own in the folder."""
    own = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "hedgerow.cli", *line],
        cwd=folder,
        env=own | {"XDG_CACHE_HOME": folder},
        capture_output=True,
    )
    assert done.returncode == status, done.stderr
    return round(time.perf_counter() - started, 2)


def prompts(quick: bool) -> list[dict[str, Any]]:
    lines = [(["--help"], 0), (["boundary", "missing.png"], 2)]
    lines += [(["demo", name], 0) for name in (["spline"] if quick else MODELS)]
    rows = []
    for line, status in lines:
        with tempfile.TemporaryDirectory() as folder:
            first, *later = (
                _seconds(folder, *line, status=status) for _ in range(2 if quick else 4)
            )
        rows.append({"hedgerow": " ".join(line), "first": first, "later": np.median(later)})
    return rows


def two_cores(quick: bool) -> list[dict[str, Any]]:
    """Whole fits of four chains, once compiled: in threads against one after another."""
    cases = [(boundary, "B2"), (horseshoe, "signal1"), (ksbound, "districts")]
    rows = []
    for package, case in cases[: 1 if quick else None]:
        data, spent = package.simulate(case)[0], {"threads": [], "sequential": []}
        quiet_fit(data, package, draws=10)
        for method in [*spent] * (1 if quick else 3):
            started = time.perf_counter()
            quiet_fit(data, package, draws=1000, chain_method=method)
            spent[method].append(time.perf_counter() - started)
        both, one = (round(float(np.median(x)), 2) for x in spent.values())
        name = package.__name__.rpartition(".")[2]
        rows.append({"model": name, "in turn": one, "threads": both, "ratio": round(one / both, 2)})
    return rows


def outlines(quick: bool) -> list[dict[str, Any]]:
    """The boundary benchmark's images of B2, once compiled."""
    rates = []
    for seed in range(1 if quick else 9):
        data = boundary.simulate("B2", seed=seed, size=30 if quick else 100)[0]
        quiet_fit(data, seed=seed)
        started = time.perf_counter()
        radius = quiet_fit(data, seed=seed)["posterior/radius"]
        seconds = time.perf_counter() - started
        rates.append(least_ess(radius) / seconds)
    return [{"median ESS a second": round(np.median(rates)), "least": round(min(rates))}]


MEASUREMENTS = {"prompts": prompts, "two cores": two_cores, "B2 on all cores": outlines}
