"""`fit_many` on all cores, beside the released commit: part of `experiments.benchmark`."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

RELEASED = "85aa068"
_CASES = {"spline": ("sine", 100, 256), "boundary": ("B2", 64, 64)}  # case, size and count
# Only public names, so that any commit runs it. The first batch compiles.
_TIMED = """
import importlib, json, sys, time
from hedgerow.inference import fit_many
name, case, size, count, width = json.loads(sys.argv[1])
package = importlib.import_module(f"hedgerow.models.{name}")
datasets = [package.simulate(case, seed=seed, size=size)[0] for seed in range(count)]
for own in (datasets[:64], datasets):
    started = time.perf_counter()
    table = fit_many(package.fit, own, batch_size=width, progress=False)
seconds = time.perf_counter() - started
print(json.dumps([seconds / count, table["min_ess"].median(), (table["status"] == "done").mean()]))
"""


def _timed(source: str | None, *given: Any) -> list[float]:
    own = os.environ | ({"PYTHONPATH": source} if source else {})
    command = [sys.executable, "-c", _TIMED, json.dumps(given)]
    return json.loads(subprocess.check_output(command, env=own, cwd=source).splitlines()[-1])


def against_release(name: str, quick: bool) -> list[dict[str, Any]]:
    case, size, count = _CASES[name]
    folders = "cli", "formats", "inference", "models"
    found = subprocess.run(["git", "archive", RELEASED, *folders], capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        sources: dict[str, str | None] = {"this": None}
        if found.returncode == 0:  # a shallow clone lacks it
            with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
                archive.extractall(Path(folder, "hedgerow"), filter="data")
            sources = {RELEASED: folder} | sources
        runs = {
            x: _timed(y, name, case, size, 2 if quick else count, None) for x, y in sources.items()
        }
    return [
        {"commit": x, "seconds a fit": round(spent, 3), "least ESS": round(ess), "converged": done}
        for x, (spent, ess, done) in runs.items()
    ]


def under_vmap(name: str, quick: bool) -> list[dict[str, Any]]:
    """The host's part is what no accelerator would shorten."""
    from hedgerow.inference import fit_many

    from .accelerators import CASES, clocked

    (case, size, _), package, count = _CASES[name], CASES[name][0], 2 if quick else 64
    datasets = [package.simulate(case, seed=seed, size=size)[0] for seed in range(count)]
    for _ in range(2):
        with clocked() as found:
            fit_many(package.fit, datasets, batch_size=count, progress=False)
    parts = {"compiled": found["compiled"], "host": found["seconds"] - found["compiled"]}
    return [{f"{x}, seconds a fit": round(spent / count, 3) for x, spent in parts.items()}]


MEASUREMENTS = {
    f"{name}, {what}": partial(measure, name)
    for what, measure in {"against the release": against_release, "under vmap": under_vmap}.items()
    for name in _CASES
}
