"""From the user's arrays to the model's data."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from .frame import Frame, check_frame
from .karhunen_loeve import HARMONICS
from .noise import Noise, check_noise
from .objects import Found, find_objects
from .pilot import Pilot, blurred, refine, weigh_edge, with_harmonics
from .region import Origin, Region, Regions, cut_out
from .residuals import excess_variance

_MOST_FEATURES = 513
_STRUCTURED = 2.0


def prepare(
    image: Any,
    *,
    family: str = "auto",
    center: Any = None,
    labels: Any = None,
    exclude: Any = None,
    points: Any = None,
    spacing: Any = None,
    unit: str | None = None,
    edge: str = "auto",
    differ: str | None = None,
    inside: str | None = None,
    inside_noise: str | None = None,
    features: int | None = None,
) -> Region | Regions:
    """Check an image, find its object or objects roughly, and return the data for `fit`.

    Args:
        image: values of shape (rows, columns), or of any shape beside `points`. NaN is left out.
        family: "gaussian", "bernoulli", "poisson" or "exponential". "auto" takes an image of two
            values as Bernoulli, the greater as 1, and any other as Gaussian.
        center: the reference point (row, col) in pixels, or a list of them for several objects.
            By default, the centroid of the object that stands out most.
        labels: instead of `center`, an image in which 1, 2, ... roughly mark the objects.
        exclude: an array of the image's shape, non-zero where pixels are to be left out.
        points: for scattered values, the (row, col) of each, with shape (*image.shape, 2).
        spacing: the length of a step in row and in column; one number serves both.
        unit: the name of that length's unit, for reports and figures.
        edge: "sharp", "blurred", or "auto" to choose from the data. A blurred edge needs a grid,
            and Gaussian or Poisson noise whose mean differs.
        differ: whether Gaussian regions differ in "mean", "variance" or "both". The default is
            both, except that regions with texture or shading are told apart by their means.
        inside: "higher" or "lower" restricts the object's mean against the background's.
        inside_noise: the same for the standard deviation of Gaussian noise.
        features: the odd number of Karhunen–Loève features. By default, enough to explain 99% of
            the outline's variance and to leave out much less than the data can resolve.

    Returns:
        One object's data, or a tuple of them if there are several.

    Example:
        >>> data = prepare(skimage.data.cell(), spacing=0.107, unit="µm")
    """
    frame = check_frame(image, points, exclude, spacing, unit)
    noise, values = check_noise(frame.values, family, differ, inside, inside_noise)
    frame = replace(frame, values=values)
    harmonics = _check_features(features)
    obstacle = _obstacle_to_blur(frame, noise)
    if one_of("edge", edge, ("auto", "sharp", "blurred")) == "blurred" and obstacle:
        raise InputError(f"A blurred edge needs {obstacle}.")

    objects = find_objects(frame, noise, center, labels)
    edge = "sharp" if obstacle else edge
    pilots = _pilots(objects, noise, edge, harmonics)
    pairs = list(zip(objects, pilots, strict=True))
    chosen_by = "user" if harmonics else "variance"
    if np.median([_structure(frame, noise, *pair) for pair in pairs]) > _STRUCTURED:
        # Fine features would follow the texture, and so would a boundary between two variances.
        measures = []
        if noise.differ == "both" and not (differ or inside_noise) and all(map(_by_mean, pilots)):
            noise = replace(noise, differ="mean")
            pilots = _pilots(objects, noise, edge, harmonics)
            measures.append("they are told apart by their means alone")
        if not harmonics:
            harmonics, chosen_by = max(map(_resolved_harmonics, pilots)), "texture"
            pilots = _pilots(objects, noise, edge, harmonics)
            measures.append(f"the outline has at most {harmonics} waves")
        if measures:
            note = f"The regions have texture or shading, so {', and '.join(measures)}."
            objects = [found._replace(notes=(*found.notes, note)) for found in objects]
    most = max(pilot.harmonics for pilot in pilots)
    regions = [
        _region(frame, noise, found, with_harmonics(pilot, most), chosen_by)
        for found, pilot in zip(objects, pilots, strict=True)
    ]
    return regions[0] if len(regions) == 1 else Regions(regions)


def _pilots(objects: list[Found], noise: Noise, edge: str, harmonics: int | None) -> list[Pilot]:
    pilots = [refine(found.view, noise, found.sketch.radius, harmonics) for found in objects]
    if edge == "sharp":
        return pilots
    pairs = [(found.view, pilot) for found, pilot in zip(objects, pilots, strict=True)]
    evidence = [weigh_edge(view, noise, pilot) for view, pilot in pairs]
    if edge == "auto" and sum(e.gain for e in evidence) <= 0:  # one image has one kind of edge
        return pilots
    return [
        blurred(view, noise, pilot, e.blur, harmonics)
        for (view, pilot), e in zip(pairs, evidence, strict=True)
    ]


def _structure(frame: Frame, noise: Noise, found: Found, pilot: Pilot) -> float:
    """The excess variance of residuals away from the edge, where the pilot's errors cannot act."""
    view = found.view.where(np.abs(pilot.gap(found.view)) > 2 + 3 * (pilot.blur or 0.0))
    mean, sd = pilot.levels.at(pilot.gap(view) > 0)
    return (
        excess_variance(frame, view.index, (view.values - mean) / sd)
        if noise.family == "gaussian"
        else 1.0
    )


def _resolved_harmonics(pilot: Pilot) -> int:
    """Waves that the blur hides could grow freely, to mimic a blur that varies along the edge."""
    visible = pilot.radius.mean() / max(pilot.blur or 0.0, 0.1)
    return max(
        count for count in (8, 12, *HARMONICS[:2]) if count <= max(min(visible, pilot.harmonics), 8)
    )


def _by_mean(pilot: Pilot) -> bool:
    inside, outside, inside_noise, noise = pilot.levels
    return abs(inside - outside) > (inside_noise + noise) / 2


def _check_features(features: int | None) -> int | None:
    if features is None:
        return None
    if whole_number("features", features, 3) % 2 == 0 or features > _MOST_FEATURES:
        raise InputError(
            f"features must be odd (a constant, then pairs of waves) and at most "
            f"{_MOST_FEATURES}, not {features}."
        )
    return int(features) // 2


def _obstacle_to_blur(frame: Frame, noise: Noise) -> str | None:
    if frame.points is not None:
        return "a grid of pixels, not scattered points"
    if noise.family not in ("gaussian", "poisson"):
        return f"gaussian or poisson noise, not {noise.family}"
    return "regions whose means differ" if noise.differ == "variance" else None


def _region(frame: Frame, noise: Noise, found: Found, pilot: Pilot, chosen_by: str) -> Region:
    center, levels = found.sketch.center, pilot.levels
    index, arrays = cut_out(frame, center, found.view.index, pilot.blur is not None)
    step, sds = abs(levels.inside - levels.outside), (levels.inside_noise, levels.noise)
    return Region(
        **arrays,
        mean_radius=np.float64(pilot.radius.mean() * frame.size),
        level=np.float64((levels.inside + levels.outside) / 2),
        spread=np.float64(step + max(sds)),
        noise=np.float64(np.sqrt(sds[0]) * np.sqrt(sds[1])),
        noise_floor=np.float64(_noise_floor(noise, found, pilot)),
        family=noise.family,
        differ=noise.differ,
        inside=noise.inside,
        inside_noise=noise.inside_noise,
        edge="sharp" if pilot.blur is None else "blurred",
        harmonics=pilot.harmonics,
        origin=Origin(frame, found.label, center, index, pilot, found.notes, chosen_by),
    )


def _noise_floor(noise: Noise, found: Found, pilot: Pilot) -> float:
    """One per cent of the contrast, if a region away from the edge varies by less than that."""
    if noise.family != "gaussian":
        return 0.0
    levels, gap = pilot.levels, pilot.gap(found.view)
    floor = 0.01 * max(abs(levels.inside - levels.outside), levels.inside_noise, levels.noise)
    clear = min(1 + 3 * (pilot.blur or 0.0), 0.7 * pilot.radius.min())
    sds = [found.view.values[side].std() for side in (gap > clear, gap < -clear) if side.sum() > 3]
    quiet = sds and (max(sds) if noise.differ == "mean" else min(sds)) < floor
    return floor if quiet else 0.0
