"""The texture tests' false alarms and power, and power against strength beside the lower bound."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedgerow.inference.settings import Settings
from hedgerow.models import texture
from hedgerow.models.texture.finding.patches import find
from hedgerow.models.texture.scanning import Tester

from .study import Study, parser, with_error

LEVEL = 0.05
TESTS = ("T, size unknown", "T, size known", "U, size and texture known")
SHAPES = {"series": (500,), "image": (50, 50)}
SIZES = {"series": 50, "image": 15}
STRENGTHS = {
    "series": [0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
    "image": [0.02, 0.04, 0.06, 0.08, 0.12, 0.16, 0.18, 0.2, 0.22, 0.24, 0.249975],
}


def as_phi(case: str, strength: float) -> float:
    """A series' strength is its AR(1) coefficient."""
    return strength / (1 + strength**2) if case == "series" else strength


def rejects(data: Any, **options: Any) -> bool:
    return bool(texture.scan(data, **options)["p_value"] <= LEVEL)


def sees_a_second(case: str, seed: int) -> bool:
    """Where there is only one patch."""
    data = texture.prepare(texture.simulate(case, seed=seed)[1]["image"].values, patches="all")
    return len(find(data, Tester(data, None, True, None, Settings(progress=False))).patches) > 1


def null(case: str, seed: int) -> dict[str, Any]:
    """Each has units and an offset of its own. The dearer tests get every fourth."""
    rng, shape = np.random.default_rng([seed, len(SHAPES[case]), 9]), SHAPES[case]

    def white(law: str = "normal", **options: Any) -> Any:
        values = getattr(rng, f"standard_{law}")(shape) + rng.normal(0, 100)
        return texture.prepare(np.exp(rng.normal(0, 3)) * values, **options)

    found = {"T": rejects(white()), "a second patch": sees_a_second(case, seed)}
    if seed % 4:
        return found
    around = {"shape": shape, "background_phi": {"series": 0.45, "image": 0.24}[case]}
    textured = texture.simulate("noise", seed=seed, **around)[0]
    return found | {
        "T, Cauchy noise": rejects(white("cauchy")),
        "T, orders 1 to 3": rejects(white(order=[1, 2, 3])),
        "U": rejects(white(sizes=[SIZES[case]]), phi=as_phi(case, STRENGTHS[case][-1])),
        "T, textured": rejects(textured, simulations=39, seed=seed),
    }


def volume(seed: int) -> dict[str, Any]:
    values = np.random.default_rng([seed, 3, 9]).normal(size=(24, 24, 24))
    return {"T": rejects(texture.prepare(values, volume=True), simulations=1999)}


def patches(case: str, seed: int) -> dict[str, Any]:
    """At the paper's strength; and for every fifth seed, at the weaker ones too."""
    found = {}
    for strength in STRENGTHS[case][-1 if seed % 5 else 0 :]:
        phi = as_phi(case, strength)
        data, truth = texture.simulate(case, seed=seed, phi=phi)
        sized = texture.prepare(truth["image"].values, sizes=[SIZES[case]])
        each = rejects(data), rejects(sized), rejects(sized, phi=phi, simulations=1999)
        found |= {f"{test} {strength}": x for test, x in zip(TESTS, each, strict=True)}
    return found


def draw_curves(path: Path, runs: dict[str, pd.DataFrame]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    titles = "50 of 500 values", "15 × 15 of 50 × 50 pixels"
    names = "AR(1) coefficient", "weight φ of each of four neighbours"
    for ax, case, title, name in zip(axes, STRENGTHS, titles, names, strict=True):
        if (own := runs.get(f"{case} patches")) is None:
            continue
        strengths = STRENGTHS[case]
        styles = zip(TESTS, "os^", ("#0072b2", "#009e73", "#d55e00"), strict=True)
        for test, marker, colour in styles:
            power = [own[f"{test} {x}"].mean() for x in strengths]
            ax.plot(strengths, power, marker=marker, color=colour, label=test)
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
    study = Study("texture_power", parser(__doc__, 2000).parse_args())
    trials = {f"{case} nulls": partial(null, case) for case in SHAPES} | {"volume nulls": volume}
    nulls = study.run(trials, quick="series")
    study.report(
        [
            {"false alarms, %": name, "sets": len(runs)} | dict((100 * runs).apply(with_error))
            for name, runs in nulls.items()
        ]
    )
    study.count = max(study.count // 2, 2)
    found = study.run({f"{x} patches": partial(patches, x) for x in SHAPES}, quick="series")
    study.report(
        [
            {"power": name, "sets": len(runs)}
            | {x: with_error(runs[f"{x} {STRENGTHS[name.split()[0]][-1]}"], 3) for x in TESTS}
            for name, runs in found.items()
        ]
    )
    draw_curves(study.folder / "figure.png", found)


if __name__ == "__main__":
    main()
