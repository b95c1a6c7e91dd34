"""The paper's two examples, and variations on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...inference.arrays import numbers
from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from ..scores import inside, known, mean
from .data import prepare
from .frame import Frame
from .maths.markov import markov
from .maths.regions import sides
from .maths.windows import bounds, check_shape, check_size, text
from .summary import summarize

# The shape, the patch's size and phi, and the background's phi.
CASES: dict[str, tuple[Any, int, float, float]] = {
    "series": (500, 50, 0.9 / (1 + 0.9**2), 0.0),
    "image": ((50, 50), 15, (1 - 1e-4) / 4, 0.0),
    "textured": ((96, 96), 24, 0.249, 0.15),
    "noise": ((50, 50), 1, 0.0, 0.0),
}


def simulate(
    case: str,
    *,
    seed: int = 0,
    phi: Any = None,
    shape: int | Sequence[int] | None = None,
    size: int | Sequence[int] | None = None,
    start: int | Sequence[int] | None = None,
    background_phi: Any = None,
    patch: Any = None,
    **options: Any,
) -> tuple[Frame, xr.Dataset]:
    """A piece of one Markov field of unit variance, set into another. Both are drawn exactly.

    Args:
        case: the paper's "series", in which 200:250 of 500 values are AR(1) at 0.9; its "image", of
            50 by 50 with a patch of 15 by 15; "textured", with a weaker field around the patch; or
            "noise", with no patch. The other options change these.
        phi: each neighbour's weight in a pixel's mean, given all others. A number is that of the
            nearest ones, and must be below 1 / (2 · axes). AR(1) at ψ has
            ψ / (1 + ψ²). An array has 2h + 1 entries along each axis, and zero at its centre.
        start: the patch's first corner. Except in the paper's series, it is random by default.
        background_phi: the same as `phi`, for the rest.
        patch: a mask, for a patch of any outline. It replaces `shape`, `size` and `start`.
        **options: for `prepare`.

    Returns:
        The data, and a Dataset with `image`, the mask `patch`, and its `start` and `stop`.

    Example:
        >>> data, truth = simulate("image", seed=1, phi=0.22, shape=(128, 128), size=(20, 45))
    """
    usual = CASES[one_of("case", case, CASES)]
    outline = None if patch is None else numbers("patch", patch) != 0
    if outline is not None:
        if not outline.any() or any(x is not None for x in (shape, size, start)):
            raise InputError("patch must mark some pixels, and replaces shape, size and start.")
        shape, start, size = outline.shape, [*bounds(outline)[:, 0]], [*sides(bounds(outline))]
    if case == "series" and shape is None and size is None and start is None:
        start = 200
    if case == "noise" and any(x is not None for x in (phi, size, start)):
        raise InputError("The case 'noise' has no patch: leave out phi, size and start.")
    given: Any = shape, size, phi, background_phi
    chosen: Any = [a if b is None else b for a, b in zip(usual, given, strict=True)]
    shape, size, phi, outer = chosen
    shape, rng = check_shape(shape), np.random.default_rng(whole_number("seed", seed, 0))
    size, around = check_size(size, shape), markov(outer, len(shape))
    room = np.subtract(shape, size)
    first = rng.integers(room + 1) if start is None else np.array(start, ndmin=1)
    if first.shape != room.shape or first.dtype.kind != "i" or ((first < 0) | (first > room)).any():
        raise InputError(f"A patch of {text(size)} cannot start at {start!r} in {text(shape)}.")

    image = around.draw(shape, rng) if around.phi.any() else rng.normal(size=shape)
    stop, patch = first + np.multiply(size, case != "noise"), np.zeros(shape, bool)
    if case != "noise":
        patch[tuple(map(slice, first, stop))] = True
        kept = True if outline is None else outline[patch]
        image[patch] = np.where(kept, markov(phi, len(shape)).draw(size, rng).ravel(), image[patch])
        patch[patch.copy()] = kept
    options = {"volume": len(shape) == 3, **options}
    data = prepare(image, **{"background": "textured" if around.phi.any() else "auto", **options})
    dims = data.origin.dims
    truth = {"image": (dims, image), "patch": (dims, patch)}
    truth |= {"start": ("axis", first), "stop": ("axis", stop)}
    return data, xr.Dataset(truth, {"axis": list(dims)})


def score(result: xr.DataTree, truth: Any, *, level: float = 0.95) -> dict[str, float]:
    """How far a fit is from the `truth` of `simulate`, or from a mask of the true patch.

    Returns:
        Whether a patch is `detected` at `level`, and the paper's `error`: whether that verdict is
        wrong. If there is a patch, the `dice` coefficient of the pixels above a probability of a
        half, and the `coverage` of its edges by their intervals.

    Example: `score(fit(data), truth)["dice"]`
    """
    found = summarize(result, level=level)
    patch, detected = known(truth, "patch", found["patch"]) != 0, bool(found["detected"])
    scores = {"detected": float(detected), "error": float(detected != patch.any())}
    if not patch.any():
        return scores | {"dice": np.nan, "coverage": np.nan}
    likely, places = found["probability"].values > 0.5, np.argwhere(patch)
    edges = inside(found, "start_", places.min(0)), inside(found, "stop_", places.max(0) + 1)
    dice = 2 * np.sum(likely & patch) / (likely.sum() + patch.sum())
    return scores | {"dice": float(dice), "coverage": mean(edges)}
