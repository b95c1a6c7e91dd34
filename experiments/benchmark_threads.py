"""What chains in threads gain, by the clock: part of `experiments.benchmark`."""

import time
from typing import Any

import numpy as np

from hedgerow.models import boundary, horseshoe, ksbound

from .common import quiet_fit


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


MEASUREMENTS = {"two cores": two_cores}
