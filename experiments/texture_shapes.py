"""Patches of any shape, and several: Dice beside a rectangle's and a baseline's, and coverage."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from hedgerow.inference.problems import Steps
from hedgerow.models import texture

from . import texture_scenes as scenes
from .common import fitted
from .study import Study, parser, per_cent

FIELDS: dict[str, dict[str, float]] = {
    "white": {"phi": 0.249},
    "white, weak": {"phi": 0.22},
    "textured": {"phi": 0.249, "background_phi": 0.15},
}
_VOLUME = {"phi": 0.166}


def dice(found: np.ndarray, truth: np.ndarray) -> float:
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


def _scores(data: Any, mask: np.ndarray, seed: int) -> Steps[dict[str, Any]]:
    few = {} if data.origin.references else {"simulations": 99}
    result = yield from fitted(data, texture, seed=seed, **few)
    found = texture.summarize(result).isel(object=0)
    return {
        "Dice": dice(found["probability"].values > 0.5, mask),
        "detected": found["detected"],
        "as a blob": found["shape"] == "blob",
        "area covered": found["area_lower"] <= mask.sum() <= found["area_upper"],
        "interval / area": (found["area_upper"] - found["area_lower"]) / mask.sum(),
        "converged": result.attrs["converged"],
    }


def _field(mask: np.ndarray, seed: int, **field: Any) -> np.ndarray:
    return texture.simulate("image", seed=seed, patch=mask, **field)[1]["image"].values


def simulated(name: str, field: dict[str, float], seed: int, axes: int = 2) -> Steps[Any]:
    mask = scenes.one(name, {2: 128, 3: 64}[axes], np.random.default_rng(seed), axes)
    prepare = partial(texture.prepare, _field(mask, seed, **field), volume=axes == 3)
    own = yield from _scores(prepare(), mask, seed)
    boxed = (
        (yield from _scores(prepare(shape="rectangle"), mask, seed)) if own["as a blob"] else own
    )
    return own | {"rectangle's Dice": boxed["Dice"]}


def several(field: dict[str, float], seed: int) -> Steps[Any]:
    """A patch counts as found if one of those listed has a Dice above a half with it."""
    masks = scenes.three(192, np.random.default_rng(seed))
    image = _field(masks[0], seed, **field)
    for k, (mask, phi) in enumerate(zip(masks[1:], (-0.24, 0.245), strict=True), 1):
        image[mask] = _field(mask, 1000 * k + seed, phi=phi)[mask]
    data = texture.prepare(image, patches="all")
    result = yield from fitted(data, texture, seed=seed, simulations=99)
    labels = texture.summarize(result)["labels"].values
    best = [max(dice(labels == k + 1, x) for k in range(max(labels.max(), 1))) for x in masks]
    found = {"Dice": np.median(best), "all found": min(best) > 0.5, "a fourth": labels.max() > 3}
    return found | {"converged": result.attrs["converged"]}


def by_binary_patterns(image: np.ndarray) -> np.ndarray:
    """Two-means on local histograms of binary patterns: the smaller group's largest piece."""
    from scipy.cluster.vq import kmeans2
    from skimage.feature import local_binary_pattern

    whole = np.rint(image).astype(int)
    codes = [local_binary_pattern(whole, 8, radius, "uniform") for radius in (1, 2)]
    shares = [ndimage.gaussian_filter(1.0 * (x == k), 5).ravel() for x in codes for k in range(10)]
    groups = kmeans2(np.sqrt(np.transpose(shares)), 2, 20, minit="++", rng=0)[1]
    pieces: Any = ndimage.label((groups == np.bincount(groups).argmin()).reshape(image.shape))
    return pieces[0] == np.bincount(pieces[0].ravel())[1:].argmax() + 1


def photographed(inner: str, around: str, seed: int) -> Steps[Any]:
    """The outlines take turns."""
    rng = np.random.default_rng(seed)
    mask = scenes.one(scenes.OUTLINES[seed % 4], 128, rng)
    image = scenes.pasted(inner, around, mask, rng)
    own = yield from _scores(texture.prepare(image), mask, seed)
    return own | {"baseline's Dice": dice(by_binary_patterns(image), mask)}


def main() -> None:
    study = Study("texture_shapes", parser(__doc__, 12).parse_args())
    fields, pairs = FIELDS.items(), itertools.permutations(scenes.PHOTOGRAPHS, 2)
    single = {f"{x}, {k}": partial(simulated, x, own) for k, own in fields for x in scenes.OUTLINES}
    single["ball in a volume"] = partial(simulated, "disc", _VOLUME, axes=3)
    three = {f"three, {k}": partial(several, FIELDS[k]) for k in ("white", "textured")}
    photographs = {" in ".join(pair): partial(photographed, *pair) for pair in pairs}
    for trials in single, three, photographs:
        rows = []
        for name, runs in study.run(trials, quick="disc, white$").items():
            middle = runs.filter(regex="Dice|/")
            rows.append(
                {"case": name, "sets": len(runs)} | dict(middle.median().map("{:.2f}".format))
            )
            rows[-1] |= dict(runs.drop(columns=middle.columns).apply(per_cent))
        study.report(rows)


if __name__ == "__main__":
    main()
