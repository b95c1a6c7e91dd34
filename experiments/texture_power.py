"""The texture tests' false alarms and power, and power against strength beside the lower bound."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hedgerow.inference import FitWarning
from hedgerow.models import texture

from .common import log, print_table

LEVEL = 0.05
SHAPES = {"series": (500,), "image": (50, 50)}
SIZES = {"series": 50, "image": 15}
STRENGTHS = {
    "series": [0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
    "image": [0.02, 0.04, 0.06, 0.08, 0.12, 0.16, 0.18, 0.2, 0.22, 0.24, 0.249975],
}


def as_phi(case: str, strength: float) -> float:
    """A series' strength is its AR(1) coefficient."""
    return strength / (1 + strength**2) if case == "series" else strength


def rejected(datasets: Iterable[Any], **options: Any) -> float:
    return float(np.mean([texture.scan(x, **options)["p_value"] <= LEVEL for x in datasets]))


def _white(shape: Any, count: int, law: str = "normal", **options: Any) -> Iterator[Any]:
    """Each null has units and an offset of its own, and goes through `prepare`."""
    rng = np.random.default_rng(len(shape))
    for _ in range(count):
        values = getattr(rng, f"standard_{law}")(shape) + rng.normal(0, 100)
        yield texture.prepare(np.exp(rng.normal(0, 3)) * values, **options)


def false_alarms(case: str, count: int) -> dict[str, Any]:
    """The default test gets `count` nulls, and the others a quarter as many."""
    shape, fewer, known = SHAPES[case], count // 4, as_phi(case, STRENGTHS[case][-1])
    around = {"shape": shape, "background_phi": {"series": 0.45, "image": 0.24}[case]}
    textures = (texture.simulate("noise", seed=k, **around)[0] for k in range(fewer))
    shares = {
        "T": rejected(_white(shape, count)),
        "T, Cauchy noise": rejected(_white(shape, fewer, "cauchy")),
        "T, orders 1 to 3": rejected(_white(shape, fewer, order=[1, 2, 3])),
        "U": rejected(_white(shape, fewer, sizes=[SIZES[case]]), phi=known),
        "textured": np.mean(
            [rejected([x], simulations=39, seed=k) for k, x in enumerate(textures)]
        ),
    }
    row = {"null": case} | {name: f"{x:.1%}" for name, x in shares.items()}
    log(str(row))
    return row


def powers(case: str, strength: float, count: int) -> dict[str, float]:
    phi, size = as_phi(case, strength), SIZES[case]
    drawn = [texture.simulate(case, seed=k, phi=phi) for k in range(count)]
    sized = [texture.prepare(truth["image"].values, sizes=[size]) for _, truth in drawn]
    return {
        "T, size unknown": rejected(data for data, _ in drawn),
        "T, size known": rejected(sized),
        "U, size and texture known": rejected(sized, phi=phi, simulations=1999),
    }


def draw_curves(path: Path, count: int) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    titles = "50 of 500 values", "15 × 15 of 50 × 50 pixels"
    names = "AR(1) coefficient", "weight φ of each of four neighbours"
    for ax, case, title, name in zip(axes, STRENGTHS, titles, names, strict=True):
        strengths = STRENGTHS[case]
        found = [powers(case, x, count) for x in strengths]
        styles = zip(found[0], "os^", ("#0072b2", "#009e73", "#d55e00"), strict=True)
        for test, marker, colour in styles:
            ax.plot(strengths, [x[test] for x in found], marker=marker, color=colour, label=test)
        fine = np.linspace(1e-3, strengths[-1] / 2, 80)
        risks = np.array(
            [texture.risk_bound(as_phi(case, x), SIZES[case], SHAPES[case]) for x in fine]
        )
        label = "beyond any test, by the lower bound"
        ax.fill_between(
            fine, np.minimum(1 + LEVEL - risks, 1), 1, color="0.8", label=label, linewidth=0
        )
        ax.axhline(LEVEL, color="0.5", linestyle=":", linewidth=1)
        ax.set(title=title, xlabel=name, xlim=(0, None), ylim=(0, 1.02))
    axes[0].set_ylabel("power at 5%")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nulls", type=int, default=2000)
    parser.add_argument("--patches", type=int, default=1000)
    parser.add_argument("--figure", type=Path, help="draw the curves too, from a fifth as many")
    args = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if args.patches:
        rows = [{"example": x} | powers(x, STRENGTHS[x][-1], args.patches) for x in SHAPES]
        print_table(rows)
    if args.figure:
        draw_curves(args.figure, args.patches // 5)
    if args.nulls:
        print_table([false_alarms(case, args.nulls) for case in SHAPES])


if __name__ == "__main__":
    main()
