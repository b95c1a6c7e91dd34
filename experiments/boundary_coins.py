"""Each of scikit-image's 24 coins, cropped off centre and fitted with the defaults.

The reference is a watershed segmentation: another algorithm's answer, not a ground truth.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage import data, filters, segmentation

from hedgerow.inference.problems import Steps
from hedgerow.models import boundary

from .common import fitted
from .study import Study, parser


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


def trial(number: int) -> Steps[dict[str, float]]:
    """After the 24th, the coins come again with other crops."""
    image, mask = list(crops(number // 24))[number % 24]
    summary = boundary.summarize((yield from fitted(boundary.prepare(image), seed=number // 24)))
    score = dice(summary["probability"].values > 0.5, mask)
    return {"Dice": score, "converged": summary.attrs["converged"]}


def main() -> None:
    study = Study("boundary_coins", parser(__doc__, 24).parse_args())
    runs = study.run({"coins": trial})["coins"]
    dices = {"least Dice": f"{runs['Dice'].min():.3f}", "median": f"{runs['Dice'].median():.3f}"}
    study.report([{"coins": len(runs), "converged": int(runs["converged"].sum()), **dices}])


if __name__ == "__main__":
    main()
