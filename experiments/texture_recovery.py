"""How well the texture model outlines a patch of unknown size, in simulations and photographs."""

import argparse
import itertools
from typing import Any

import numpy as np

from hedgerow.models import texture

from .common import log, print_table, quiet_fit

CASES: dict[str, dict[str, Any]] = {
    "the paper's series": {"case": "series"},
    "series, AR(1) 0.6": {"case": "series", "phi": 0.6 / 1.36},
    "series, 333 of 5,000 at 0.5": {"case": "series", "phi": 0.4, "shape": 5000, "size": 333},
    "the paper's image": {"case": "image"},
    "image, φ = 0.22": {"case": "image", "phi": 0.22},
    "image, 7 × 33": {"case": "image", "size": (7, 33)},
    "image, 53 × 37 of 128², φ = 0.15": {
        "case": "image",
        "phi": 0.15,
        "shape": (128, 128),
        "size": (53, 37),
    },
    "textured": {"case": "textured"},
}


def dice(summary: Any, patch: Any) -> float:
    found = summary["probability"].values > 0.5
    return 2 * np.sum(found & patch) / (found.sum() + patch.sum())


def simulated(name: str, count: int) -> dict[str, Any]:
    each = []
    for seed in range(count):
        data, truth = texture.simulate(seed=seed, **CASES[name])
        summary = texture.summarize(quiet_fit(data, texture, seed=seed, simulations=99))
        covered = [
            (summary[f"{end}_lower"] <= truth[end]) & (truth[end] <= summary[f"{end}_upper"])
            for end in ("start", "stop")
        ]
        found = summary["detected"], dice(summary, truth["patch"].values), np.mean(covered)
        each.append([*found, summary.attrs["converged"]])
    detected, scores, edges, converged = np.array(each, float).T
    row = {
        "case": name,
        "detected": f"{detected.mean():.0%}",
        "median Dice": f"{np.median(scores):.2f}",
    }
    row |= {"edges covered": f"{edges.mean():.0%}", "converged": f"{converged.mean():.0%}"}
    log(str(row))
    return row


def photographs(count: int) -> list[dict[str, Any]]:
    """Tiles of 96 pixels, each against the other 24. Patches match in brightness and contrast."""
    from skimage import data as photos

    tiles, rng, rows = {}, np.random.default_rng(0), []
    for name in ("brick", "grass", "gravel"):
        whole = getattr(photos, name)()[:480, :480].astype(float)
        tiles[name] = whole.reshape(5, 96, 5, 96).swapaxes(1, 2).reshape(25, 96, 96)
    for around, inner in itertools.permutations(tiles, 2):
        each = []
        for index in rng.permutation(25)[:count]:
            image, patch = tiles[around][index].copy(), np.zeros((96, 96), bool)
            size = rng.integers(24, 41, 2)
            start = rng.integers(96 - size + 1)
            patch[tuple(map(slice, start, start + size))] = True
            piece = tiles[inner][index][patch]
            image[patch] = (piece - piece.mean()) / piece.std() * image.std() + image.mean()
            data = texture.prepare(image, reference=np.delete(tiles[around], index, 0))
            summary = texture.summarize(quiet_fit(data, texture))
            each.append([summary["detected"], dice(summary, patch), summary.attrs["converged"]])
        detected, scores, converged = np.array(each, float).T
        row = {"patch": f"{inner} in {around}", "detected": f"{detected.mean():.0%}"}
        rows.append(
            row
            | {"median Dice": f"{np.median(scores):.2f}", "converged": f"{converged.mean():.0%}"}
        )
        log(str(rows[-1]))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--photographs", type=int, default=10, help="tiles for each pair")
    args = parser.parse_args()
    if args.count:
        print_table([simulated(name, args.count) for name in CASES])
    if args.photographs:
        print_table(photographs(args.photographs))


if __name__ == "__main__":
    main()
