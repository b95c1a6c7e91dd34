"""KSBound's part of `experiments.benchmark`."""

import json
from functools import partial
from typing import Any

import arviz_stats

from hedgerow.models import ksbound

from .common import by_the_clock, on_two_cores, peak_gigabytes, quiet_fit, timed


def small(quick: bool, sampler: str) -> list[dict[str, Any]]:
    """Counts like North Carolina's. The seconds cover all of `fit`, warm-up and checks included."""
    rows = []
    for seed in range(2 if quick else 6):  # the first compiles
        data = ksbound.simulate("smooth", seed=seed, layout="grid", size=7.0)[0]
        result, seconds = timed(partial(quiet_fit, data, ksbound, seed=seed, sampler=sampler))
        ess = float(arviz_stats.ess(result, var_names=["slopes"])["slopes"].item())
        speed = {"ESS of the slope": round(ess), "ESS a second": round(ess / seconds)}
        rows.append({"map": seed} | _facts(result, seconds) | speed)
    return rows[1:]


def large(quick: bool, case: str, areas: int, **options: Any) -> list[dict[str, Any]]:
    """By the clock, on two cores."""
    on_two_cores()
    data = ksbound.simulate(case, areas=200 if quick else areas, size=20.0, **options)[0]
    _, compiling = by_the_clock(partial(quiet_fit, data, ksbound, warmup=0, draws=4))
    result, seconds = by_the_clock(partial(quiet_fit, data, ksbound))
    return [_facts(result, seconds) | {"compiling": round(compiling), "peak GB": peak_gigabytes()}]


def _facts(result: Any, seconds: float) -> dict[str, Any]:
    return {
        "sampler": result.attrs["sampler"],
        "converged": bool(result.attrs["converged"]),
        "R-hat": round(result.attrs["max_rhat"], 3),
        "least ESS": round(result.attrs["min_ess"]),
        "sweeps a chain": json.loads(result.attrs["settings"])["draws"],
        "seconds": round(seconds, 1),
    }


MEASUREMENTS = {
    "100 areas": partial(small, sampler="auto"),
    "100 areas, untruncated": partial(small, sampler="untruncated"),
    "100 areas, truncated": partial(small, sampler="truncated"),
    "a grid of 2,500, Poisson": partial(large, case="districts", areas=2500, layout="grid"),
    "3,000 irregular areas, Poisson": partial(large, case="districts", areas=3000),
    "3,000 irregular areas, Gaussian": partial(large, case="smooth", areas=3000, family="gaussian"),
    "3,000 irregular areas by 10 periods": partial(large, case="districts", areas=3000, periods=10),
}
