"""The spline paper's figures: two pairs of nearly equal data sets, on which GCV changes its mind.

The paper prints no data for its figures 10 to 12. Their design is repeated here on random data.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, make_smoothing_spline

from hedgerow.models import spline

from .common import quiet_fit
from .study import Study, parser, per_cent, with_error

FINE = np.linspace(0, 1, 201)
NOISE = 0.3


def by_gcv(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The curve at `FINE` and its degrees of freedom, at the least GCV score on a wide grid."""
    # The hat matrices for all penalties share their eigenvectors, so one of them gives the rest.
    hat = make_smoothing_spline(x, np.eye(len(x)), lam=1e-4)(x)
    gains, vectors = np.linalg.eigh((hat + hat.T) / 2)
    stiffness = np.maximum(1 / np.maximum(gains, 1e-14) - 1, 0) / 1e-4
    kept, parts = 1 / (1 + np.logspace(-10, 2, 241)[:, None] * stiffness), vectors.T @ y
    best = kept[((((1 - kept) * parts) ** 2).sum(1) / (1 - kept).sum(1) ** 2).argmin()]
    return CubicSpline(x, vectors @ (best * parts), bc_type="natural")(FINE), best.sum()


def by_hedgerow(x: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    result = quiet_fit(spline.prepare(x, y), spline, method="quadrature", **options)
    return spline.summarize(result, at=FINE)


def sine_pair(size: int, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The second has fresh noise at one point."""
    rng, x = np.random.default_rng([size, seed]), np.linspace(0, 1, size)
    noise, fresh = NOISE * rng.standard_normal((2, size))
    other = np.where(np.arange(size) == rng.integers(size), fresh, noise)
    return x, [np.sin(2 * np.pi * x) + noise, np.sin(2 * np.pi * x) + other]


def trial(size: int, seed: int) -> dict[str, float]:
    (x, pair), found = sine_pair(size, seed), {}
    ours = [(s["mean"].values, float(s["edf"])) for s in (by_hedgerow(x, y) for y in pair)]
    for name, (first, second) in (("hedgerow", ours), ("GCV", [by_gcv(x, y) for y in pair])):
        found[f"{name} error"] = np.sqrt(np.mean((first[0] - np.sin(2 * np.pi * FINE)) ** 2))
        found[f"{name} leap"] = max(first[1] / second[1], second[1] / first[1])
    return found


def draw(path: Path, size: int, seed: int) -> None:
    import matplotlib.pyplot as plt

    x = np.linspace(0, 1, 11)
    peaks = 10 * np.r_[0, (-1.0) ** np.arange(9), 0]
    doubled = (
        np.clip(np.add.outer(x, [-0.002, 0.002]).ravel(), 0, 1),
        peaks.repeat(2) + 0.1 * (np.random.default_rng(0).standard_normal(22)),
    )
    places, pair = sine_pair(size, seed)
    panels = {
        "A wave sampled at its peaks": (x, peaks),
        "The same, with each point doubled": doubled,
        "A noisy sine": (places, pair[0]),
        "The same, with one point changed": (places, pair[1]),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharey="row", layout="constrained")
    for ax, (title, (x, y)) in zip(axes.flat, panels.items(), strict=True):
        ours = by_hedgerow(x, y)
        ax.fill_between(FINE, ours["lower"], ours["upper"], color="#cfe3f0", label="95% interval")
        ax.plot(FINE, ours["mean"], color="#0072b2", label="hedgerow")
        ax.plot(FINE, by_gcv(x, y)[0], "--", color="#d55e00", label="GCV")
        ax.plot(x, y, "k.")
        ax.set(title=title, xlabel="x", ylabel="y")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main() -> None:
    study, rows = Study("spline_against_gcv", parser(__doc__, 200).parse_args()), []
    found = study.run({str(size): partial(trial, size) for size in (12, 20, 50)}, quick="20")
    for size, runs in found.items():
        row = {"points": size, "pairs": len(runs)}
        for name in ("hedgerow", "GCV"):
            row[f"RMSE: {name}"] = with_error(runs[f"{name} error"], 3)
            row[f"leaps, %: {name}"] = per_cent(runs[f"{name} leap"] > 1.5, 1)
            row[f"largest: {name}"] = round(runs[f"{name} leap"].max(), 1)
        rows.append(row)
    study.report(rows)
    size = "20" if "20" in found else next(iter(found))
    draw(study.folder / "figure.png", int(size), int(found[size]["GCV leap"].idxmax()))


if __name__ == "__main__":
    main()
