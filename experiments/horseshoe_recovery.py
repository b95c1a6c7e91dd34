"""The horseshoe on the paper's signals and on pure noise: error, coverage and discoveries."""

import argparse
from typing import Any

import numpy as np

from hedgerow.models import horseshoe

from .common import log, print_table, quiet_fit

# 100 × RMSE at noise 0.5, 1 and 2, from the paper's tables 1 and 2.
PAPER = {
    "5x5": {"signal1": (19.67, 28.97, 42.32), "signal2": (24.87, 36.78, 52.65)},
    "10x10": {"signal1": (21.31, 31.19, 44.31), "signal2": (24.41, 36.66, 52.53)},
    "quadratic": {"signal1": (22.32, 31.92, 43.84), "signal2": (27.48, 39.66, 53.13)},
    "constant": {"signal1": (33.08, 42.34, 52.21), "signal2": (37.04, 49.21, 60.98)},
    "soft-threshold": {"signal1": (24.05, 30.75, 39.76), "signal2": (27.03, 43.07, 49.55)},
}
MODELS: dict[str, dict[str, Any]] = {
    "5x5": {"basis_size": (5, 5)},
    "10x10": {"basis_size": (10, 10)},
    "quadratic": {"basis": "quadratic"},
    "constant": {"basis": "constant"},
    "soft-threshold": {"shrinkage": "soft-threshold"},
}
NOISES = (0.5, 1.0, 2.0)


def scores(case: str, noise: float, seed: int, **options: Any) -> dict[str, float]:
    data, truth = horseshoe.simulate(case, seed=seed, noise=noise, **options)
    result = quiet_fit(data, horseshoe, seed=seed)
    ours, paper = (
        horseshoe.summarize(result),
        horseshoe.summarize(result, sign="positive", fdr=0.05),
    )
    real, total = truth["signal"], float((truth["signal"] ** 2).sum())
    flagged, listed = (np.abs(x["signal"]) == 1 for x in (ours, paper))
    found = {
        "converged": result.attrs["converged"],
        "square": ((ours["mean"] - real) ** 2).mean(),
        "coverage": ((ours["lower"] <= real) & (real <= ours["upper"])).mean(),
        "coverage of signal": ((ours["lower"] <= real) & (real <= ours["upper"]))
        .where(real > 0)
        .mean(),
        "total covered": ours["sum_of_squares_lower"] <= total <= ours["sum_of_squares_upper"],
        "flagged": flagged.sum(),
        "false": (flagged & (real == 0)).sum() / max(flagged.sum(), 1),
        "power": (ours["signal"] == 1).where(real > 0).mean(),
        "paper's false": (listed & (real == 0)).sum() / max(listed.sum(), 1),
    }
    return {name: float(x) for name, x in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, default="5x5")
    parser.add_argument("--cases", nargs="+", default=["signal1", "signal2", "noise"])
    parser.add_argument("--noises", nargs="+", type=float, default=NOISES, choices=NOISES)
    parser.add_argument("--standardize", choices=("none", "auto"), default="none")
    parser.add_argument("--size", type=int, default=40)
    parser.add_argument("--count", type=int, default=10)
    args = parser.parse_args()
    options, rows = MODELS[args.model] | {"standardize": args.standardize, "size": args.size}, []
    for case in args.cases:
        for noise in [1.0] if case == "noise" else args.noises:
            first = 1000 * NOISES.index(noise) + 100 * (case == "signal2")
            each = [scores(case, noise, first + k, **options) for k in range(args.count)]
            mean = {name: np.mean([x[name] for x in each]) for name in each[0]}
            paper = PAPER[args.model].get(case) if args.size == 40 else None
            row = {"case": case, "noise": noise, "converged": f"{mean.pop('converged'):.0%}"}
            row["100 × RMSE"] = round(100 * np.sqrt(mean.pop("square")), 1)
            row["the paper's"] = paper[NOISES.index(noise)] if paper else ""
            row["flagged"] = round(mean.pop("flagged"), 1)
            rows.append(row | {name: f"{x:.1%}" for name, x in mean.items()})
            log(str(rows[-1]))
    print_table(rows)


if __name__ == "__main__":
    main()
