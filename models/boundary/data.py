"""From the user's arrays to the model's data."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from .choices import Choices, choose
from .frame import Frame, check_frame
from .noise import Noise, check_noise
from .objects import Found, find_objects
from .outliers import lone_outliers
from .pilot import Pilot
from .region import Origin, Region, Regions, cut_out
from .residuals import noise_floor

_MOST_FEATURES = 513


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
    weight: float | None = None,
    fill_values: str = "mask",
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
        weight: how much each pixel counts. By default 1, or less if Gaussian noise is found to be
            correlated, by as much as makes the bands wide enough.
        fill_values: whether to "mask" or "keep" undeclared fills, such as -9999 or padding.

    Returns:
        One object's data, or a tuple of them if there are several.

    Example:
        >>> data = prepare(skimage.data.cell(), spacing=0.107, unit="µm")
    """
    frame, told = check_frame(image, points, exclude, spacing, unit, fill_values)
    noise, values = check_noise(frame.values, family, differ, inside, inside_noise)
    frame = replace(frame, values=values)
    searched, notes = _without_outliers(frame, noise)
    harmonics = _check_features(features)
    if weight is not None and not (isinstance(weight, Real) and 0 < weight <= 1):
        raise InputError(f"weight must be above 0 and at most 1, not {weight!r}.")
    obstacle = _obstacle_to_blur(frame, noise)
    if one_of("edge", edge, ("auto", "sharp", "blurred")) == "blurred" and obstacle:
        raise InputError(f"A blurred edge needs {obstacle}.")

    objects = find_objects(searched, noise, center, labels)
    may_pool = noise.differ == "both" and not (differ or inside_noise)
    made = choose(frame, objects, noise, "sharp" if obstacle else edge, harmonics, weight, may_pool)
    made = replace(made, notes=(*told, *notes, *made.notes))
    regions = [
        _region(frame, made, *each) for each in zip(objects, made.pilots, made.weights, strict=True)
    ]
    return regions[0] if len(regions) == 1 else Regions(regions)


def _without_outliers(frame: Frame, noise: Noise) -> tuple[Frame, tuple[str, ...]]:
    if not len(outliers := lone_outliers(frame, noise.family)):
        return frame, ()
    values = frame.values.copy()
    values.flat[outliers] = np.nan
    row, col = frame.positions[outliers[0]]
    note = f"Hot or dead pixels are left out: {len(outliers)}, the first at ({row:g}, {col:g})."
    return replace(frame, values=values), (note,)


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


def _region(frame: Frame, made: Choices, found: Found, pilot: Pilot, weight: float) -> Region:
    center, levels, noise = found.sketch.center, pilot.levels, made.noise
    index, arrays = cut_out(frame, center, found.view.pixel, pilot.blur is not None)
    step, sds = abs(levels.inside - levels.outside), (levels.inside_noise, levels.noise)
    floor = 0.0
    if noise.family == "gaussian":
        floor = noise_floor(found.view, pilot, noise.differ == "mean", made.textured)
    return Region(
        **arrays,
        mean_radius=np.float64(pilot.radius.mean() * frame.size),
        level=np.float64((levels.inside + levels.outside) / 2),
        spread=np.float64(step + max(sds)),
        noise=np.float64(np.sqrt(sds[0]) * np.sqrt(sds[1])),
        noise_floor=np.float64(floor),
        weight=np.float64(weight),
        family=noise.family,
        differ=noise.differ,
        inside=noise.inside,
        inside_noise=noise.inside_noise,
        edge="sharp" if pilot.blur is None else "blurred",
        harmonics=pilot.harmonics,
        origin=Origin(
            frame, found.label, center, index, pilot, found.notes + made.notes, made.harmonics_by
        ),
    )
