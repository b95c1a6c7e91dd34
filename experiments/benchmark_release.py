"""The same work here and at the released commit, in turn: part of `experiments.benchmark`."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hedgerow.cli.command import MODELS

RELEASED = "85aa068"
Figures = dict[str, float]


class Checkout:
    """Runs Python in a folder and with a cache of its own. A `hedgerow` there is the one used."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._env = {name: x for name, x in os.environ.items() if "_CACHE_" not in name}
        self._env |= {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": str(folder)}

    def python(self, *line: str) -> str:
        command = [sys.executable, *line]
        return subprocess.check_output(command, cwd=self.folder, env=self._env, text=True)

    def seconds(self, *line: str) -> float:
        """Of the command, which must converge."""
        started = time.perf_counter()
        self.python("-m", "hedgerow.cli", *line, "--quiet")
        return time.perf_counter() - started

    def figures(self, name: str, *given: Any) -> Figures:
        """From that function of `workloads`."""
        script = str(Path(__file__).with_name("workloads.py"))
        return json.loads(self.python(script, name, json.dumps(given)).splitlines()[-1])


def demo(name: str, checkout: Checkout, quick: bool) -> Figures:
    first, *later = (checkout.seconds("demo", name) for _ in range(2 if quick else 4))
    return {"first run, s": first, "later runs, s": float(np.median(later))}


def batch(checkout: Checkout, quick: bool) -> Figures:
    """Splines of 100 points, with all their files."""
    rng, x = np.random.default_rng(0), np.arange(100) / 16
    files = [f"{k}.csv" for k in range(3 if quick else 100)]
    for name in files:
        table = np.column_stack([x, np.sin(x) + rng.normal(0, 0.3, len(x))])
        np.savetxt(checkout.folder / name, table, "%.5f", ",", header="x,y", comments="")
    run = partial(checkout.seconds, "batch", "spline")
    run(*files, "--out", "compiling")
    found = {"one command, s": checkout.seconds("spline", files[0])}
    offered = checkout.python("-m", "hedgerow.cli", "batch", "spline", "--help")
    for k, flags in enumerate(["", "--no-figure", "--workers 2", "--workers 2 --no-figure"]):
        known = "--no-figure" in offered or "--no-figure" not in flags
        seconds = run(*files, "--out", f"run-{k}", *flags.split()) if known else np.nan
        found[f"{flags or 'defaults'}, s a fit"] = seconds / len(files)
    return found


def _workload(name: str, usual: Any, small: Any) -> Callable[[Checkout, bool], Figures]:
    return lambda checkout, quick: checkout.figures(name, *(small if quick else usual))


def side_by_side(measure: Callable[[Checkout, bool], Figures], quick: bool) -> list[dict[str, Any]]:
    wanted = "cli", "formats", "inference", "models"
    source, rows = subprocess.run(["git", "archive", RELEASED, *wanted], capture_output=True), []
    for commit in [RELEASED] * (source.returncode == 0) + ["this"]:  # a shallow clone lacks it
        with tempfile.TemporaryDirectory() as folder:
            if commit == RELEASED:
                with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
                    archive.extractall(Path(folder, "hedgerow"), filter="data")
            found = measure(Checkout(Path(folder)), quick)
        rows.append({"commit": commit} | {name: float(f"{x:.3g}") for name, x in found.items()})
    return rows


_WORK = {f"demo {name}": partial(demo, name) for name in MODELS} | {
    "a batch of splines": batch,
    "boundary": _workload("outlines", [[100, 1000], 9], [[30], 1]),
    "horseshoe": _workload("sweep", [1023], [64]),
    "spline": _workload("curves", [[1000, 100_000, 1_000_000]], [[100]]),
    "fit_many, splines": _workload(
        "many", ["spline", "sine", 100, 256], ["spline", "sine", 100, 2]
    ),
    "fit_many, outlines": _workload("many", ["boundary", "B2", 64, 64], ["boundary", "B2", 64, 2]),
}
MEASUREMENTS = {name: partial(side_by_side, work) for name, work in _WORK.items()}
