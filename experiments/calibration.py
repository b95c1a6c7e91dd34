"""Simulation-based calibration of every sampler (Talts et al., 2018).

If parameters come from the prior and data from the model, the truth's rank among posterior draws
is uniform. The last row has a planted error, and must fail. The exit status is 1 if any row does
not do as it should.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from hedgerow.inference.problems import Steps
from hedgerow.inference.running.loop import finish

from .calibration_cases import CASES
from .study import Study, parser, per_cent

PLANTED = "planted error"
LEVEL = 0.05  # the chance that any right sampler fails


def trial(name: str, options: dict[str, Any], seed: int) -> Steps[dict[str, float]]:
    if name == PLANTED:  # the sampler forgets the Jacobian of its change to free coordinates
        with mock.patch("hedgerow.inference.tracing.coordinates._log_volume", return_value=0.0):
            return finish(trial("spline, nuts, weak", options, seed))  # apart from all others
    truth, draws, result = yield from CASES[name](seed, **options)
    # Correlated draws would pile ranks up at both ends, so keep no more than are independent.
    rng, kept = np.random.default_rng([seed, 5]), int(np.clip(result.attrs["min_ess"], 19, 99))
    ranks = {quantity: rank(truth[quantity], draws[quantity], kept, rng) for quantity in truth}
    return ranks | {"min_ess": result.attrs["min_ess"]}


def rank(truth: Any, draws: np.ndarray, count: int, rng: np.random.Generator) -> float:
    """Among evenly spaced draws, with ties broken at random, as a number between 0 and 1."""
    kept = np.ravel(draws)[np.linspace(0, draws.size - 1, count).astype(int)]
    return (np.sum(kept < truth) + rng.uniform(0, np.sum(kept == truth) + 1)) / (len(kept) + 1)


def p_value(ranks: pd.DataFrame) -> float:
    """Of uniformity, against a shift, a wrong width or full tails, with Bonferroni's factor."""
    folded = np.abs(2 * ranks.T.values - 1)
    each = [stats.kstest(x, "uniform").pvalue for x in (*ranks.T.values, *folded)]
    each += [stats.binomtest(int(np.sum(x > 0.95)), len(x), 0.05).pvalue for x in folded]
    return min(len(each) * min(each), 1.0)


def draw(ranks: dict[str, pd.DataFrame], path: Path) -> None:
    """A panel for each row, with a line for each of its quantities."""
    import arviz_plots

    count, width = min(map(len, ranks.values())), max(x.shape[1] for x in ranks.values())
    lines = {
        name: (("draw", "quantity"), x.values[:count, np.arange(width) % x.shape[1]])
        for name, x in ranks.items()
    }
    tree = xr.DataTree.from_dict({"prior_sbc": xr.Dataset(lines, {"quantity": range(width)})})
    size = {"figsize": (13, 2.2 * -(-len(ranks) // 4)), "sharey": True}
    panels = arviz_plots.plot_ecdf_pit(
        tree,
        sample_dims=["draw"],
        cols=["__variable__"],
        aes={"color": ["quantity"]},
        aes_by_visuals={"ecdf_lines": ["color"]},
        figure_kwargs=size,
        backend="matplotlib",
    )
    panels.savefig(path, dpi=80)


def main() -> int:
    flags = parser(__doc__, 200)
    flags.add_argument("--chains", type=int, default=2)
    flags.add_argument("--draws", type=int, default=500)
    flags.set_defaults(minutes=np.inf)
    args = flags.parse_args()
    study, rows = Study(f"calibration-{args.chains}x{args.draws}", args), []
    options = {"chains": args.chains, "draws": args.draws}
    trials = {name: partial(trial, name, options) for name in (*CASES, PLANTED)}
    found = study.run(trials, quick="(table|quadrature), weak|planted")
    if not found:
        flags.error(f"--only matches none of the rows: {'; '.join(trials)}")
    ranks = {name: runs.drop(columns="min_ess") for name, runs in found.items()}
    for name, own in ranks.items():
        middle, chance = np.abs(2 * own.values - 1), p_value(own)
        rows.append(
            {"sampler": name, "replicates": len(own), "quantities": own.shape[1]}
            | {"in 50%": per_cent(middle < 0.5), "in 95%": per_cent(middle < 0.95)}
            | {"least ESS, median": round(found[name]["min_ess"].median()), "p": f"{chance:.2g}"}
            | {"verdict": "passes" if chance > LEVEL / len(CASES) else "fails"}
        )
    study.report(rows)
    draw(ranks, study.folder / "ranks.png")
    wrong = [x for x in rows if (x["verdict"] == "fails") != (x["sampler"] == PLANTED)]
    return int(bool(wrong) and not args.quick)


if __name__ == "__main__":
    sys.exit(main())
