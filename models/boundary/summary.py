"""The answers: outline, bands, area, and the probability that each place is inside."""

import numpy as np
import xarray as xr

from ...inference.results import draws_of
from ...inference.settings import probability
from .karhunen_loeve import along, angles
from .layout import of_object, pixel_dims, scene_of
from .preparation.pixels import polar

_VERDICT = ("converged", "max_rhat", "min_ess", "divergences")
_TOTALS = ("center_row", "center_col", "area", "area_lower", "area_upper")
_CURVES = ("radius", "lower", "upper", "band_lower", "band_upper", "outline_row", "outline_col")
_AT_ONCE = 2_000_000  # pixels, to bound the memory
_MOST_DRAWS = 2000  # for a map of probabilities; more would not change it visibly


def summarize(result: xr.DataTree, *, level: float = 0.95) -> xr.Dataset:
    """Posterior means with credible intervals at `level`.

    Rows and columns are in pixels, with pixel centres at whole numbers. Radii and areas are in the
    units of the spacing. `angle` is in radians, from the column axis towards the row axis.

    Returns:
        By object: `center_row`, `center_col`, `area`, `area_lower`, `area_upper`.
        By object and angle: `radius`, its place `outline_row`, `outline_col`, the pointwise
        interval `lower`, `upper`, and the simultaneous band `band_lower`, `band_upper`.
        In the image's shape: the `probability` of lying inside any object.

    Example:
        >>> summarize(result).sel(object=1)["area"]
    """
    level = probability("level", level)
    scene, frame = scene_of(result)
    draws = draws_of(result, "radius", "summarize")
    at, labels = angles(draws.shape[-1]), scene["object"].values
    totals = {name: np.empty(len(labels)) for name in _TOTALS}
    curves = {name: np.empty((len(labels), len(at))) for name in _CURVES}
    for k, (label, center) in enumerate(zip(labels, scene["center"].values, strict=True)):
        radius = np.maximum(of_object(draws, label).values.reshape(-1, len(at)).astype(float), 0)
        mean, sd = radius.mean(0), radius.std(0)
        tails = (1 - level) / 2, (1 + level) / 2
        lower, upper = np.quantile(radius, tails, axis=0)
        # The paper's band: as many standard deviations as hold the whole curve in most draws.
        half = sd * np.quantile((np.abs(radius - mean) / np.where(sd, sd, 1)).max(1), level)
        band = np.clip(mean - half, 0, lower), np.maximum(mean + half, upper)
        after = np.roll(radius, -1, 1)
        area = np.pi * np.mean(radius**2 + radius * after + after**2, 1) / 3
        own = *center, area.mean(), *np.quantile(area, tails), mean, lower, upper, *band
        outline = frame.places(center, mean / frame.size, at).T
        for column, x in zip((totals | curves).values(), (*own, *outline), strict=True):
            column[k] = x

    variables = {name: (("object", "angle")[: x.ndim], x) for name, x in (totals | curves).items()}
    summary = xr.Dataset(variables, {"object": labels, "angle": at})
    parts = np.array_split(frame.positions, frame.values.size // _AT_ONCE + 1)
    chances = np.concatenate([inside_probability(result, x) for x in parts])
    chances = chances.reshape(frame.values.shape)
    summary["probability"] = pixel_dims(frame), chances
    summary = summary.assign_coords({d: np.arange(summary.sizes[d]) for d in pixel_dims(frame)})
    summary.attrs = {"level": level, "unit": frame.unit, "spacing": frame.spacing}
    return summary.assign_attrs({name: result.attrs[name] for name in _VERDICT})


def inside_probability(result: xr.DataTree, places: np.ndarray) -> np.ndarray:
    """That each of the (row, col) `places`, of shape (n, 2), lies inside at least one outline."""
    scene, frame = scene_of(result)
    draws, outside = draws_of(result, "radius", "A map of probabilities"), np.ones(len(places))
    for label, center in zip(scene["object"].values, scene["center"].values, strict=True):
        radius = of_object(draws, label).values.reshape(-1, draws.shape[-1])
        radius = radius[:: -(-len(radius) // _MOST_DRAWS)]
        offset = (places - center) * frame.spacing
        index = np.flatnonzero((np.abs(offset) <= radius.max()).all(1))
        distance, angle = polar(*offset[index].T)
        chance = (distance < along(radius.min(0), angle)).astype(float)
        doubtful = np.flatnonzero((chance == 0) & (distance < along(radius.max(0), angle)))
        for part in np.array_split(doubtful, len(doubtful) // 1000 + 1):
            chance[part] = (distance[part] < along(radius, angle[part])).mean(0)
        outside[index] *= 1 - chance
    return 1 - outside
