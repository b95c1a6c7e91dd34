"""Edited models beside the shipped one and plain NUTS: part of `experiments.benchmark`."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from hedgerow.inference import FitWarning, InputError, sample
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture

from .common import log
from .edits import EDITS, edited

_PATIENCE = 150  # seconds for plain NUTS


def _points(seed: int) -> Any:
    """Positive, for the gamma responses."""
    data = spline.simulate("sine", seed=seed)[0]
    return spline.prepare(data.origin.x, data.y + 4, noise="plain")


def _image(family: str, seed: int) -> Any:
    row, col = np.indices((100, 100))
    inside, rng = np.hypot((row - 48.3) / 25, (col - 51.6) / 33) < 1, np.random.default_rng(seed)
    if family == "poisson":
        values = rng.negative_binomial(8, 8 / (8 + 3 + 3 * inside))
    else:
        values = rng.normal(3.0 * inside)
    return boundary.prepare(values, family=family, edge="sharp", noise="plain")


def _map(family: str, seed: int) -> Any:
    return ksbound.simulate("districts", seed=seed, family=family, reach=1)[0]


# By model, or by edit where that needs other data.
DATA: dict[Any, Callable[[int], Any]] = {
    "boundary": partial(_image, "gaussian"),
    ("boundary", "negative binomial"): partial(_image, "poisson"),
    "horseshoe": lambda seed: horseshoe.simulate("signal1", seed=seed)[0],
    "spline": _points,
    "ksbound": partial(_map, "poisson"),
    ("ksbound", "Student's t"): partial(_map, "gaussian"),
    "texture": lambda seed: texture.simulate("image", seed=seed)[0],
}


def _rate(fit: Any, data: Any, **options: Any) -> tuple[float, bool]:
    started = time.process_time()
    result = fit(data, progress=False, **options)
    return result.attrs["min_ess"] / (time.process_time() - started), result.attrs["converged"]


@cache
def _rates(name: str, edit: str | None, make: Any, count: int) -> tuple[float, str]:
    fit = partial(import_module(f"hedgerow.models.{name}").fit, model=edit and edited(name, edit))
    _rate(fit, make(0), warmup=20, draws=8)
    rates, converged = np.transpose([_rate(fit, make(seed)) for seed in range(count)])
    return float(np.median(rates)), f"{converged.sum():.0f} of {count}"


def _plain(name: str, edit: str) -> float | str:
    """One short chain. NUTS has no move for discrete sites."""
    warnings.simplefilter("ignore", FitWarning)
    fit, data = partial(sample, edited(name, edit), chains=1), DATA.get((name, edit), DATA[name])(0)
    try:
        _rate(fit, data, warmup=0, draws=4)
    except InputError:
        return "no move"
    return round(_rate(fit, data, warmup=50, draws=50)[0], 2)


def _plain_in_time(name: str, edit: str) -> float | str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_plain, (name, edit)).get(_PATIENCE)
        except multiprocessing.TimeoutError:
            return f"unfinished in {_PATIENCE} s"


def against_shipped(name: str, quick: bool) -> list[dict[str, Any]]:
    """The least ESS for a second of one core, once compiled. Quick models have three data sets."""
    warnings.simplefilter("ignore", FitWarning)
    rows, count = [], 1 if quick or name in ("horseshoe", "ksbound") else 3
    for edit in [x for model, x in EDITS if model == name][: 1 if quick else None]:
        make = DATA.get((name, edit), DATA[name])
        (shipped, _), (own, converged) = (_rates(name, x, make, count) for x in (None, edit))
        row = {"edit": edit, "shipped": round(shipped, 1), "edited": round(own, 1)}
        row |= {"share": round(own / shipped, 2), "converged": converged}
        if not quick:
            row["plain NUTS"] = _plain_in_time(name, edit)
        log(str(row))
        rows.append(row)
    return rows


MEASUREMENTS = {name: partial(against_shipped, name) for name in DATA if isinstance(name, str)}
