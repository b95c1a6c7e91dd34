"""Choose the noise's terms, by looking for the objects under each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...noise import Finding, Terms, choose, clipping, correlation, lone
from .choices import pilots_of
from .completing import completed
from .families import Noise
from .frame import Frame, View
from .light import Light, coupled, uneven
from .objects import Found
from .pilot import Pilot

LEAST_EXCESS = 1.5  # of a wide mean's variance, from which pixels get a weight


@dataclass(frozen=True, eq=False)
class Look:
    """The objects and their pilots, given some terms. `raw` has its hot pixels still."""

    raw: Frame
    noise: Noise
    find: Callable[..., list[Found]]
    edge: str
    harmonics: int | None
    ends: np.ndarray | None = None
    light: Light | None = None

    @cached_property
    def even(self) -> Frame:
        return self.light.evened(self.raw) if self.light else self.raw

    @cached_property
    def outliers(self) -> np.ndarray:
        """Flat indices of lone pixels far beyond the range of all but a few values.

        One is enough for a region's variance to form about it.
        """
        values, family = self.even.values.ravel(), self.noise.family
        low, high = np.nanquantile(values, [0.005, 0.995])
        if family not in ("gaussian", "poisson") or low == high:
            return np.zeros(0, int)
        unit = (2 * (high - low) + 10 * (family == "poisson")) / 6
        if not len(far := np.flatnonzero(np.abs(values - (low + high) / 2) > 3 * unit)):
            return far
        raster, z = self.even.raster(far), (values[far] - (low + high) / 2) / unit
        return far[raster.read(lone(raster.total(z), company=2)) & (np.abs(z) > 6)]

    @cached_property
    def frame(self) -> Frame:
        if not len(self.outliers):
            return self.even
        values = self.even.values.copy()
        values.flat[self.outliers] = np.nan
        return replace(self.even, values=values)

    @cached_property
    def objects(self) -> list[Found]:
        """Under uneven light with the near background, whose level takes up the surface's miss."""
        return self.find(self.frame, near=self.light is not None)

    @cached_property
    def limits(self) -> np.ndarray | None:
        """Under uneven light each pixel has its own, and the narrowest serve for all."""
        if self.ends is None:
            return None
        values, raw = self.even.values.ravel(), self.raw.values.ravel()
        used = np.concatenate([found.view.pixel for found in self.objects])
        values, raw, span = values[used], raw[used], np.ptp(values[used])
        nudge = 1e-5 * span * bool(self.light)  # so that rounding frees no pixel
        low = values[raw <= self.ends[0]].max(initial=values.min() - 10 * span) + nudge
        high = values[raw >= self.ends[1]].min(initial=values.max() + 10 * span) - nudge
        return np.array([low, high]) if low < high else None

    @cached_property
    def fitted(self) -> tuple[list[Found], list[Pilot]]:
        """The pixels that the pilots see, with clipped values completed; and those pilots."""
        objects = [found.thinned(self.frame) for found in self.objects]
        pilots = pilots_of(objects, self.noise, self.edge, self.harmonics)
        if self.limits is None:
            return objects, pilots
        edge, views = "sharp" if pilots[0].blur is None else "blurred", [x.view for x in objects]
        for _ in range(2):  # the first outline wraps the clipped plateau
            done = (completed(*each, self.limits) for each in zip(views, pilots, strict=True))
            objects = [x._replace(view=view) for x, view in zip(objects, done, strict=True)]
            pilots = pilots_of(objects, self.noise, edge, self.harmonics)
        return objects, pilots

    def share(self) -> np.ndarray:
        """Each pixel's share of any object, flat."""
        found = np.zeros(self.raw.values.size)
        for one, pilot in zip(self.objects, self.fitted[1], strict=True):
            found[one.view.pixel] = pilot.share(one.view)
        return found

    def away(self) -> tuple[np.ndarray, list[View]]:
        """A flat mask of the pixels well outside all objects, and those well inside each."""
        outside, cores = np.ones(self.raw.values.size, bool), []
        for found, pilot in zip(self.objects, self.fitted[1], strict=True):
            margin = 2 + 4 * (pilot.blur or 0.0) + 2 * pilot.typical_sd
            view = self.frame.about(found.sketch.center, pilot.radius.max() + margin)
            outside[view.pixel[(gap := pilot.gap(view)) > -margin]] = False
            outside[found.sketch.strangers] = False
            cores.append(view.where(gap > min(margin, 0.6 * pilot.radius.mean())))
        return outside, cores


def looked(plain: Look, noise: str) -> tuple[Terms, Look]:
    """A search costs far more than a test, so each look is made once."""
    looks = {(False, id(None)): plain}

    def look(ends: np.ndarray | None, light: Light | None) -> Look:
        key = ends is not None, id(light)
        return looks.setdefault(key, replace(plain, ends=ends, light=light))

    def pilot(terms: Terms) -> Look:
        return look(*(terms[x].size if x in terms else None for x in ("clipping", "background")))

    tests = {"clipping": _clipping, "background": _background, "correlation": _correlation}
    return choose(noise, pilot, tests if plain.noise.family == "gaussian" else {})


def _clipping(look: Look) -> Finding | None:
    """Nothing bounds a region that is clipped throughout, except the foot of a blurred edge.

    So the term is of no use on a sharp edge, nor for a drawn mask, which has no noise either.
    """
    if not (found := clipping(look.raw.values)):
        return None
    (outside, cores), (low, high), values = look.away(), found.size, look.raw.values.ravel()
    regions = values[outside], values[np.concatenate([x.pixel for x in cores])]
    lost = sum(np.sum((low < x) & (x < high)) < 0.05 * np.isfinite(x).sum() for x in regions)
    return found if lost <= (look.fitted[1][0].blur is not None) else None


def _background(look: Look) -> Finding | None:
    """Stiff surfaces come first, each with a search of its own.

    A search may take the bright side for the object, and a supple surface the object for light.
    """
    frame, outside = look.frame, look.away()[0]
    low, high = (-np.inf, np.inf) if look.ends is None else look.ends
    free = ((low < frame.values) & (frame.values < high)).ravel()
    if not (first := uneven(frame, free & (outside | (outside.mean() < 0.5)))):
        return None
    some = np.flatnonzero(free)[:: free.size // 50_000 + 1]

    def misfit(trial: Look, light: Light | None) -> float:
        shading, gain = light.at(frame.positions[some]) if light else (0.0, 1.0)
        even, share = (frame.values.flat[some] - shading) / gain, trial.share()[some]
        return np.abs(gain * (even - look.noise.levels(even, share).at(share)[0])).mean()

    tried: list[tuple[float, Finding | None]] = [(misfit(look, None), None)]
    for degree in (2, 4):
        start = uneven(frame, free, degree) or first
        outside, cores = (trial := replace(look, light=start.size)).away()
        if not (found := uneven(frame, outside & free)):
            break
        light = coupled(found.size, frame, [x.where(free[x.pixel]) for x in cores])
        tried.append((misfit(trial, light), found._replace(size=light)))
        if max(len(x.size.surface.coefficients) for x in (first, found)) <= 3:
            break
    return min(tried, key=lambda x: x[0])[1]


def _correlation(look: Look) -> Finding | None:
    """Judged away from the edge and robustly, so that the pilot's own errors do not count."""
    each = []
    for found, pilot in zip(*look.fitted, strict=True):
        view = found.view.where(np.abs(pilot.gap(found.view)) > 2 + 3 * (pilot.blur or 0.0))
        inside, regions = pilot.gap(view) > 0, []
        for side, sd in (inside, pilot.levels.inside_noise), (~inside, pilot.levels.noise):
            if side.any():
                residuals = (view.values[side] - np.median(view.values[side])) / sd
                regions.append(correlated(look.frame, view.pixel[side], residuals))
        each.append(max(regions, key=_excess, default=None))
    return sorted(each, key=_excess)[len(each) // 2]


def _excess(found: Finding | None) -> float:
    return found.size if found else 1.0


def correlated(frame: Frame, index: np.ndarray, residuals: np.ndarray) -> Finding | None:
    """Of standardised residuals at these flat indices. Any below a tenth are rounding."""
    known = np.isfinite(residuals)
    if known.sum() < 50 or not np.median(np.abs(residuals[known])) > 0.1:
        return None
    raster = frame.raster(index[known])
    total, count = raster.total(np.clip(residuals[known], -2.5, 2.5)), raster.total()
    return correlation(np.where(count, total, np.nan) / np.sqrt(np.maximum(count, 1)), LEAST_EXCESS)
