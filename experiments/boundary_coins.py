"""Each of scikit-image's 24 coins, cropped off centre and fitted with the defaults.

The reference is a watershed segmentation: another algorithm's answer, not a ground truth.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage import data, filters, segmentation

from hedgerow.models import boundary

from .common import log, print_table, quiet_fit


def watershed() -> np.ndarray:
    """The coins, labelled from 1."""
    image = data.coins()
    markers = np.select([image < 30, image > 150], [1, 2])
    filled = ndimage.binary_fill_holes(segmentation.watershed(filters.sobel(image), markers) == 2)
    labels, _ = ndimage.label(filled)
    return ndimage.label(filled & (np.bincount(labels.ravel())[labels] > 300))[0]


def crops(seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each coin with 3 to 24 pixels on each side, parts of neighbours included, and its mask."""
    image, labels, rng = data.coins(), watershed(), np.random.default_rng(seed)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        margins = rng.integers(3, 25, (2, 2))
        window = tuple(
            slice(max(s.start - a, 0), s.stop + b) for s, (a, b) in zip(box, margins, strict=True)
        )
        yield image[window], labels[window] == label


def dice(first: np.ndarray, second: np.ndarray) -> float:
    return float(2 * np.sum(first & second) / (first.sum() + second.sum()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the crops and the chains")
    args, scores, converged = parser.parse_args(), [], 0
    for number, (image, mask) in enumerate(crops(args.seed), 1):
        started, prepared = time.monotonic(), boundary.prepare(image)
        result = quiet_fit(prepared, seed=args.seed)
        scores.append(dice(boundary.summarize(result)["probability"].values > 0.5, mask))
        converged += result.attrs["converged"]
        log(
            f"coin {number} {time.monotonic() - started:.0f} s, Dice {scores[-1]:.3f}, "
            f"{result['posterior'].sizes['draw']} draws, {prepared} {result.attrs['warnings']}"
        )
    dices = {"least Dice": f"{min(scores):.3f}", "median Dice": f"{np.median(scores):.3f}"}
    print_table([{"coins": len(scores), "converged": converged, **dices}])


if __name__ == "__main__":
    main()
