"""Values that stand for no data, though nothing declares them: one rule for all models.

A code is a value of all nines or a type's extreme, far outside the rest. Padding is an area of
one value with straight edges, at an image's frame. Saturated pixels are neither, since their
neighbours rise towards them.
"""

import re
from typing import Any, cast

import numpy as np
from scipy import ndimage

from ..inference.settings import one_of

# With a 32-bit detector's -2, netCDF's default, and those of climate archives.
_WHOLE = 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1, 2**63, 2**64
_LARGEST = float(np.finfo("f4").max), float(np.finfo("f8").max)
_EXTREMES = np.array([*_WHOLE, 9.969209968386869e36, 1e20, 1e30, *_LARGEST], float)
_NINES = re.compile(r"9\.(9+)e\+(\d+)")
_MOST_CODES = 4  # at each end of the values
_RISE = 0.05  # of the way to a value, by which its neighbours rise if light spills from it
_RARE, _LEAST_PADDING, _STRAIGHT = 0.02, 16, 0.7


def without_fills(
    values: np.ndarray, choice: str, name: str = "", per: Any = None
) -> tuple[np.ndarray, list[str]]:
    """`values`, with NaN for its fills, and notes on those. Two axes make an image.

    `choice` is the user's `fill_values`. Counts must also lie far out `per` their areas' sizes.
    """
    if one_of("fill_values", choice, ("mask", "keep")) == "keep" or values.dtype.kind not in "fi":
        return values, []
    notes, image = [], values.ndim == 2 and min(values.shape) > 1
    noun, where = "pixels" if values.ndim == 2 else "values", f" of {name}" * bool(name)
    finders = [(lambda x: _codes(x, image, per), "which stands for no data")]
    for finder, reason in finders + [(_padding, "as padding at the frame")] * image:
        if found := finder(values):
            gone = np.logical_or.reduce(list(found.values()))
            values, spelt = np.where(gone, np.nan, values), " or ".join(f"{x:.7g}" for x in found)
            notes.append(
                f"{gone.sum()} {noun}{where} hold {spelt}, {reason}, and are left out. If they are "
                "measurements, set fill_values='keep'."
            )
    return values, notes


def _codes(values: np.ndarray, image: bool, per: Any) -> dict[float, np.ndarray]:
    rest, suspects = values[np.isfinite(values)], []
    for end in (np.min, np.max):
        for _ in range(_MOST_CODES):
            if not (rest.size and _reach(value := float(end(rest)))):
                break
            rest, suspects = rest[rest != value], [*suspects, value]
    found = _gaps(values, rest) if image else {}
    if not suspects or not rest.size or not np.ptp(rest):
        return found
    low, high = np.quantile(rest, [0.005, 0.995]) if image else (rest.min(), rest.max())
    # A drawing in a few values has no noise beside which a code could stand out.
    drawn = 100 if np.isin(rest, (rest.min(), rest.max())).all() else 1
    for value in suspects:
        at, reach = values == value, drawn * _reach(value)
        if max(value - high, low - value) / reach <= high - low:
            continue
        if per is not None and len(rates := (values / per)[~np.isin(values, suspects)]):
            at &= values / per > 2 * np.nanmax(rates) if value > 0 else True
        if image and _is_extreme(value):
            at = _unlit(values, at, value)
        found |= {value: at} if at.any() else {}
    return found


def _is_extreme(value: float) -> bool:
    return bool(np.isclose(abs(value), _EXTREMES, 2e-7, 0).any())


def _reach(value: float) -> float:
    """How far a code of this value must lie beyond the rest, in their ranges; zero if none can."""
    if _is_extreme(value):
        return 0.5
    with np.errstate(over="ignore"):
        short = np.float32(value) if np.float32(value) == np.float64(value) else value
    found = _NINES.fullmatch(np.format_float_scientific(abs(short)))
    # 9,900 has no run of nines up to its point, and 9.9e20 cannot have.
    if not found or len(found[1]) < int(found[2]) < 9:
        return 0.0
    return 3.0 if len(found[1]) == 1 else 1.0


def _gaps(values: np.ndarray, rest: np.ndarray) -> dict[float, np.ndarray]:
    """Detectors mark gaps and dead pixels with -1 and -2. Signed noise has lower values too."""
    low = (rest == -1) | (rest == -2)
    if not low.any() or low.sum() <= 10 * np.sum((rest < 0) & ~low):
        return {}
    others, marked = rest[~low], (values == -1) | (values == -2)
    if not others.size or np.isin(others, (others.min(), others.max())).all():
        return {}
    # Narrow noise has as many values at 0 and 1.
    apart = low.mean() < _RARE or low.sum() > 2 * np.sum((others >= 0) & (others <= 1))
    lines = marked.all(0).any() or marked.all(1).any()
    return {x: at for x in (-1.0, -2.0) if (apart or lines) and (at := values == x).any()}


def _label(marked: np.ndarray) -> tuple[np.ndarray, int]:
    return cast(tuple[np.ndarray, int], ndimage.label(marked))


def _unlit(values: np.ndarray, at: np.ndarray, value: float) -> np.ndarray:
    """Those patches of `at` that span the frame, or whose neighbours do not rise towards them."""
    labels, count = _label(at)
    near = np.asarray(ndimage.maximum_filter(labels, 3))
    far, usable = np.asarray(ndimage.maximum_filter(labels, 7)), np.isfinite(values) & ~at
    means = []
    for ring, kept in (near, usable & (near > 0)), (far, usable & (far > 0) & (near == 0)):
        total, size = (np.bincount(ring[kept], x, count + 1) for x in (values[kept], None))
        means.append(np.divide(total, size, out=np.full(count + 1, np.nan), where=size > 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        lit = (means[0] - means[1]) / (value - means[1]) > _RISE
    return at & ~lit[labels] | at.all(0) | at.all(1, keepdims=True)


def _padding(values: np.ndarray) -> dict[float, np.ndarray]:
    rim = np.concatenate([values[0], values[-1], values[1:-1, 0], values[1:-1, -1]])
    levels, counts = np.unique(rim[np.isfinite(rim)], return_counts=True)
    suspects = [*levels[np.argsort(-counts)[:1]][counts.max(initial=0) > 3].ravel()]
    for lines in (values, values.T):
        suspects += [*np.unique(lines[(lines == lines[:, :1]).all(1), 0])[:_MOST_CODES]]
    found = {float(value): _padded(values, value) for value in dict.fromkeys(suspects)}
    return {value: at for value, at in found.items() if at is not None}


def _padded(values: np.ndarray, value: float) -> np.ndarray | None:
    """The areas of that value which reach the frame, if they are padding and not a background."""
    labels, count = _label(values == value)
    sizes, outer = np.bincount(labels.ravel()), np.zeros(count + 1, bool)
    outer[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
    outer[0] = False
    at = (outer & (sizes >= _LEAST_PADDING))[labels]
    data = np.isfinite(values) & ~at
    if not at.any() or len(rest := values[data]) < _LEAST_PADDING:
        return None
    # In sparse counts and in drawings, areas of one value are the rule.
    pairs = data[:, 1:] & data[:, :-1]
    ties = np.sum(pairs & (values[:, 1:] == values[:, :-1])) / max(pairs.sum(), 1)
    chance = float(np.mean(rest == value))
    if ties > 0.45 or chance > 0.45:
        return None
    at = (outer & (sizes * np.log(2 * chance + 1e-9) < np.log(1e-6 / values.size)))[labels]
    if not at.any() or _straightness(at) < _STRAIGHT:
        return None
    sides = sum(x.any() for x in (data[:2], data[-2:], data[:, :2], data[:, -2:]))
    if sides < 3 and data.mean() < 0.25:  # a rectangular object on a clean background
        return None
    # Interpolation mixes the padding into the pixels beside it.
    near, far = (np.asarray(ndimage.maximum_filter(at, side), bool) & data for side in (3, 7))
    fringe, beyond = values[near & ~at], values[far & ~near]
    if len(fringe) and len(beyond) and (way := value - beyond.mean()):
        error = 4 * beyond.std() / np.sqrt(len(fringe)) / abs(way)
        at |= near & ((fringe.mean() - beyond.mean()) / way > max(_RISE, error))
    return at


def _straightness(marked: np.ndarray) -> float:
    """1 if all edges run along the sides of one rectangle, turned or not; 0 for a circle."""
    smooth = marked.astype(np.float32)
    orders: Any = (1, 0), (0, 1)
    down, across = (ndimage.gaussian_filter(smooth, 1.5, x, mode="nearest") for x in orders)
    edge = np.hypot(down, across) > 0.05
    slope = across[edge] + 1j * down[edge]
    return float(np.abs(np.sum(slope**4 / np.abs(slope) ** 2)) / (np.sum(np.abs(slope) ** 2) or 1))
