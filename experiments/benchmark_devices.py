"""All five models against the size of a batch, checked against float64 on the CPU."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from hedgerow.inference import FitWarning, fit_many
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture

from .common import timed

CASES = {
    "boundary": (boundary, partial(boundary.simulate, "B2", size=50)),
    "horseshoe": (horseshoe, partial(horseshoe.simulate, "signal1", size=24, noise=0.5)),
    "spline": (spline, partial(spline.simulate, "sine")),
    "ksbound": (ksbound, partial(ksbound.simulate, "districts", areas=49, layout="grid")),
    "texture": (texture, partial(texture.simulate, "series")),
}
_CHECKED, _MOST_ERRORS = 4, 5.0  # data sets; Monte Carlo standard errors


def largest_gap(table: pd.DataFrame, reference: pd.DataFrame) -> float:
    """Between the scalar sites' means, in Monte Carlo standard errors."""
    table, reference = table[: len(reference)], reference[: len(table)]
    if not table["status"].isin(["done", "not converged"]).all():
        raise RuntimeError(" ".join(table["message"]))
    error = np.sqrt(1 / table["min_ess"] + 1 / reference["min_ess"])
    gaps = [
        (table[f"{site}_mean"] - reference[f"{site}_mean"]) / (reference[f"{site}_sd"] * error)
        for site in (name.removesuffix("_sd") for name in reference if name.endswith("_sd"))
    ]
    return float(np.nanmax(np.abs(gaps)))


def against_batch_size(name: str, quick: bool) -> list[dict[str, Any]]:
    """Four chains of 500 draws for each fit, in float32 where the default sampler allows it."""
    warnings.simplefilter("ignore", FitWarning)
    (package, make), rows = CASES[name], []
    sizes = (2,) if quick else (1, 4) if jax.default_backend() == "cpu" else (1, 16, 128)
    datasets = [make(seed=seed)[0] for seed in range(sizes[-1])]
    run = partial(fit_many, package.fit, draws=500, progress=False)
    with jax.default_device(jax.devices("cpu")[0]):
        reference = run(datasets[:_CHECKED], seed=1, batch_size=1, chain_method="sequential")
    dtype = "float64" if name in ("spline", "ksbound") else "float32"
    for size in sizes:
        work = partial(run, datasets[:size], batch_size=size, dtype=dtype)
        first, (table, seconds) = timed(work)[1], timed(work)
        gap = largest_gap(table, reference)
        rows.append(
            {"batch": size, "type": dtype, "first run, s": round(first, 1)}
            | {"later, s a fit": round(seconds / size, 2), "largest gap": round(gap, 1)}
            | {"agrees": "yes" if gap < _MOST_ERRORS else "NO"}
        )
    return rows


MEASUREMENTS = {name: partial(against_batch_size, name) for name in CASES}
