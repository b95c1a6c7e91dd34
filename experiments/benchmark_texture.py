"""The texture model's part of `experiments.benchmark`."""

import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hedgerow.models import texture
from hedgerow.models.texture.detection.statistics import Regression

from .common import by_the_clock, on_two_cores, quiet_fit, timed
from .texture_scenes import outline


def _loop(image: np.ndarray, side: int, rows: int) -> float:
    """The largest symmetric T in the first rows of windows. The regressors are formed only once."""
    around = sliding_window_view(image, (3, 3)).reshape(*np.subtract(image.shape, 2), 9)
    z, y, best = around[..., :4] + around[..., :4:-1], around[..., 4], 0.0
    for row, col in np.ndindex(rows, image.shape[1] - side + 1):
        window = np.s_[row : row + side - 2, col : col + side - 2]
        own = y[window].ravel()
        rest = np.linalg.lstsq(z[window].reshape(-1, 4), own)[1][0]
        best = max(best, own.size * (own @ own - rest) / rest)
    return best


def against_a_loop(quick: bool) -> list[dict[str, Any]]:
    """One size at every position, tables included. Only the loop at side 15 is run to its end."""
    n, rows = 128 if quick else 512, []
    image = np.random.default_rng(0).normal(size=(n, n))
    for side in (8, 15, 63, 127):
        scan = Regression("symmetric", 1, image.shape, ((side, side),))
        run, positions = partial(jax.jit(scan.maxima), image, scan.runs()), n - side + 1
        count = positions if side == 15 else min(positions, 10)
        best, loop = timed(partial(_loop, image, side, count))
        loop *= positions / count
        row = {"side": side, "NumPy loop, s": round(loop, 1)}
        for name, wide in (("scan", False), ("in float64", True)):
            with jax.enable_x64(wide):
                found = float(run()[0])
                ours = np.median([timed(lambda run=run: np.array(run()))[1] for _ in range(21)])
            assert count < positions or abs(found / best - 1) < 1e-3
            row |= {f"{name}, ms": round(1e3 * ours, 1), f"{name}, ratio": round(loop / ours)}
        rows.append(row)
    return rows


def command(quick: bool) -> list[dict[str, Any]]:
    """From the prompt to the files, on two cores, with an empty cache of compiled programs."""
    on_two_cores()
    n, rows = 64 if quick else 512, []
    cases = {"white": {"case": "image", "size": 37}, "textured": {"case": "textured", "size": 37}}
    for name, options in (cases | {"white, no patch": {"case": "noise"}}).items():
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/image.npy", texture.simulate(shape=(n, n), **options)[1]["image"])
            line = [sys.executable, "-m", "hedgerow.cli", "texture", "image.npy", "--out", "."]
            started, private = (
                time.perf_counter(),
                os.environ | {"JAX_COMPILATION_CACHE_DIR": folder},
            )
            subprocess.run(line, cwd=folder, env=private, capture_output=True, check=True)
            row = {"background": name, "seconds": round(time.perf_counter() - started)}
            found = json.loads(Path(folder, "summary.json").read_text())
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        row["peak GB so far"] = round(peak / (1e9 if sys.platform == "darwin" else 1e6), 2)
        rows.append(
            row | {key: found[key] for key in ("simulations", "p_value", "converged", "min_ess")}
        )
    return rows


def compiled(quick: bool) -> list[dict[str, Any]]:
    """`prepare`, `fit` and `summarize` on the second of two images, with nulls of its own."""
    on_two_cores()
    n, rows = 64 if quick else 512, []

    def fit(image: np.ndarray, order: int, seed: int) -> Any:
        result = quiet_fit(texture.prepare(image, order=order), texture, seed=seed)
        return result, texture.summarize(result)

    for (name, around), order in itertools.product({"white": 0, "textured": 0.15}.items(), (1, 2)):
        mask = outline("disc", (n, n), n / 6, (n / 2, n / 3), None)
        field = {"patch": mask, "phi": 0.249, "background_phi": around}
        images = [texture.simulate("image", seed=k, **field)[1]["image"].values for k in range(2)]
        first, (result, _), seconds = (
            by_the_clock(partial(fit, images[0], order, 0))[1],
            *by_the_clock(partial(fit, images[1], order, 1)),
        )
        rows.append(
            {"background": name, "order": order, "first, s": round(first)}
            | {"second, s": round(seconds, 1), "simulations": result["scan"].attrs["simulations"]}
            | {"Dice": round(texture.score(result, mask)["dice"], 3)}
            | {"converged": result.attrs["converged"]}
        )
    return rows


MEASUREMENTS = {
    "the scan at 512 by 512": against_a_loop,
    "a disc at 512 by 512": compiled,
    "the command at 512 by 512": command,
}
