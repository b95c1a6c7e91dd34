"""The batch command's part of `experiments.benchmark`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_SEPARATE = 3  # commands that are run, of those that the batch replaces


def _run(folder: str, *line: str) -> tuple[float, float]:
    """CPU seconds and peak gigabytes. Compiled programs are cached in the folder."""
    private = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    private["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    command = [sys.executable, "-m", "hedgerow.cli", *line, "--quiet"]
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, env=private).pid, 0)
    assert status == 0
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return usage.ru_utime + usage.ru_stime, round(usage.ru_maxrss / unit, 2)


def against_commands(quick: bool) -> list[dict[str, Any]]:
    """Splines of 100 points, with all their files. Every row finds the cache filled."""
    counts, rng, x = (2, 4) if quick else (10, 100), np.random.default_rng(0), np.arange(100) / 16
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{k}.csv" for k in range(counts[-1])]
        for name in files:
            table = np.column_stack([x, np.sin(x) + rng.normal(0, 0.3, len(x))])
            np.savetxt(Path(folder, name), table, "%.5f", ",", header="x,y", comments="")
        alone = [_run(folder, "spline", name) for name in files[: _SEPARATE + 1]][1:]
        runs = {"one command each": (1, *np.median(alone, 0))}
        for count in counts:
            found = _run(folder, "batch", "spline", *files[:count], "--out", f"{count}")
            runs[f"a batch of {count}"] = count, *found
    first = runs["one command each"][1]
    return [
        {"run": name, "seconds a fit": round(spent / count, 2), "peak GB": peak}
        | {"share": round(spent / count / first, 2)}
        for name, (count, spent, peak) in runs.items()
    ]


MEASUREMENTS = {"against separate commands": against_commands}
