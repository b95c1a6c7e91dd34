"""What the pilots decide for the user: the edge, the features, and how to meet texture."""

from dataclasses import dataclass, replace

import numpy as np

from .blur import blurred, evidence
from .frame import Frame, View
from .karhunen_loeve import HARMONICS
from .noise import Noise
from .objects import Found
from .pilot import Pilot, refine, tempered, with_harmonics
from .residuals import excess_variance, inflation

# The typical excess variance of local means, above which regions count as textured.
_TEXTURED = 2.0


@dataclass(frozen=True)
class Choices:
    """One pilot and one weight for each object. All objects have the same edge and features."""

    noise: Noise
    pilots: list[Pilot]
    weights: list[float]
    harmonics_by: str
    textured: bool
    notes: tuple[str, ...]


def choose(
    frame: Frame,
    objects: list[Found],
    noise: Noise,
    edge: str,
    harmonics: int | None,
    weight: float | None,
    may_pool: bool,
) -> Choices:
    """Fill in what is "auto" or None. With `may_pool`, the regions may be given one variance."""
    objects = [found.thinned(frame) for found in objects]
    pilots = _pilots(objects, noise, edge, harmonics)
    by, measures = "user" if harmonics else "variance", []
    textured = (
        noise.family == "gaussian"
        and np.median(
            [
                _texture(frame, found.view, pilot)
                for found, pilot in zip(objects, pilots, strict=True)
            ]
        )
        > _TEXTURED
    )
    # A boundary between two variances would follow the texture, and so would fine waves.
    if textured and may_pool and all(pilot.levels.differ_in_mean for pilot in pilots):
        noise = replace(noise, differ="mean")
        pilots = _pilots(objects, noise, edge, harmonics)
        measures.append("they are told apart by their means alone")
    if textured and not harmonics:
        harmonics, by = max(map(_resolved_harmonics, pilots)), "texture"
        pilots = _pilots(objects, noise, edge, harmonics)
        measures.append(f"the outline has at most {harmonics} waves")

    weights = [
        weight or (1 / inflation(found.view, pilot) if textured else 1.0)
        for found, pilot in zip(objects, pilots, strict=True)
    ]
    most = max(pilot.harmonics for pilot in pilots)
    pilots = [tempered(with_harmonics(p, most), w) for p, w in zip(pilots, weights, strict=True)]
    note = f"The regions have texture or shading, so {', and '.join(measures)}."
    return Choices(noise, pilots, weights, by, bool(textured), (note,) if measures else ())


def _pilots(objects: list[Found], noise: Noise, edge: str, harmonics: int | None) -> list[Pilot]:
    pilots = [refine(found.view, noise, found.sketch.radius, harmonics) for found in objects]
    if edge == "sharp":
        return pilots
    views = [found.view for found in objects]
    soft = [blurred(view, noise, x, harmonics) for view, x in zip(views, pilots, strict=True)]
    gains = (evidence(view, noise, *two) for view, *two in zip(views, pilots, soft, strict=True))
    return soft if edge == "blurred" or sum(gains) > 0 else pilots


def _texture(frame: Frame, view: View, pilot: Pilot) -> float:
    """Judged away from the edge and by the median, so that the pilot's own errors do not count."""
    view = view.where(np.abs(pilot.gap(view)) > 2 + 3 * (pilot.blur or 0.0))
    inside, found = pilot.gap(view) > 0, [1.0]
    for side, sd in ((inside, pilot.levels.inside_noise), (~inside, pilot.levels.noise)):
        if side.any():
            residuals = (view.values[side] - np.median(view.values[side])) / sd
            found.append(excess_variance(frame, view.pixel[side], residuals, robust=True))
    return max(found)


def _resolved_harmonics(pilot: Pilot) -> int:
    """Waves that the blur hides could grow freely, to mimic a blur that varies along the edge."""
    visible = min(1.5 * pilot.radius.mean() / max(pilot.blur or 0.0, 0.1), pilot.harmonics)
    return max(count for count in (8, 12, *HARMONICS[:2]) if count <= max(visible, 8))
