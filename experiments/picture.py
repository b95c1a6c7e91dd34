"""The manual's pictures: each model's demo, alone and together with the others."""

import importlib
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from hedgerow.cli.command import main as command
from hedgerow.inference import load

_OPTIONS = {"ksbound": {"fdr": 0.2}}
_TITLES = {
    "boundary": "where the cell ends",
    "horseshoe": "which pixels hold a source",
    "texture": "where the foreign patch is",
    "spline": "the curve, and its doubt in a gap",
    "ksbound": "where the risk of infant death jumps",
}


def main(folder: Path = Path("experiment-results/picture")) -> None:
    figure = plt.figure(figsize=(13, 7), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[1.15, 1])
    axes = [*above.subplots(1, 3), *below.subplots(1, 2, width_ratios=[1, 1.25])]
    for ax, (name, title) in zip(axes, _TITLES.items(), strict=True):
        stored = folder / name / "fit.nc"
        if not stored.exists():
            command(["demo", name, "--out", str(stored.parent), "--quiet"])
        if not (result := load(stored)).attrs["converged"]:
            sys.exit(f"The demo of {name} did not converge.")
        own = Image.open(stored.parent / "figure.png").convert("RGB")
        own.thumbnail((1200, 800), Image.Resampling.LANCZOS)
        own.save(folder / f"{name}.png", optimize=True)
        package = importlib.import_module(f"hedgerow.models.{name}")
        package.plot(result, ax=ax, **_OPTIONS.get(name, {}))
        ax.set_title("")
        ax.set_title(f"{name}: {title}", loc="left", fontsize=12)
    figure.savefig(folder / "models.png", dpi=90)


if __name__ == "__main__":
    main()
