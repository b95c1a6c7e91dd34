"""Edited models beside the shipped one and plain NUTS: part of `experiments.benchmark`."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np

from hedgerow.inference import FitWarning, sample
from hedgerow.models import spline

from .edits import EDITS, edited


def points(seed: int) -> Any:
    """Positive, for the gamma responses."""
    data = spline.simulate("sine", seed=seed)[0]
    return spline.prepare(data.origin.x, data.y + 4, noise="plain")


_CASES = {"spline": (spline, points)}


def _rate(fit: Any, data: Any, **options: Any) -> tuple[float, bool]:
    started = time.process_time()
    result = fit(data, progress=False, **options)
    return result.attrs["min_ess"] / (time.process_time() - started), result.attrs["converged"]


def against_shipped(name: str, quick: bool) -> list[dict[str, Any]]:
    """The least ESS a second, once compiled: the median of three data sets."""
    warnings.simplefilter("ignore", FitWarning)
    (package, make), brief, rows = _CASES[name], {"warmup": 20, "draws": 8}, []
    datasets = [make(seed) for seed in range(1 if quick else 3)]
    for edit in [None, *(x for model, x in EDITS if model == name)]:
        model = edit and edited(name, edit)
        fit, plain = partial(package.fit, model=model), partial(sample, model or package.model)
        _rate(fit, datasets[0], **brief)
        rates, converged = np.transpose([_rate(fit, data) for data in datasets])
        row = {"edit": edit or "none", "ESS a second": round(np.median(rates), 1)}
        row["share"] = round(row["ESS a second"] / (rows or [row])[0]["ESS a second"], 2)
        row["converged"] = f"{converged.sum():.0f} of {len(datasets)}"
        if not quick:
            _rate(plain, datasets[0], chains=1, **brief)
            row["plain NUTS"] = round(_rate(plain, datasets[0], chains=1, draws=500)[0], 2)
        rows.append(row)
    return rows


MEASUREMENTS = {name: partial(against_shipped, name) for name in _CASES}
