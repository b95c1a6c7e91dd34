"""The pilot of a blurred edge, and the evidence for it against a sharp one.

Each kind of edge is judged about an outline of its own, since a sharp outline lies well outside a
bright, blurred object. Lengths are in pixel sizes.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import log_expit

from .. import karhunen_loeve as kl
from .families import Noise
from .frame import View
from .pilot import PIXEL_SD, TABLE_STEP, Pilot, improve

_FAINT = 1.7  # the contrast below which an outline can follow the noise, and hide a blur
# Above this one, a sharp outline could wrap the whole slope, and pass it off as noise within.
_BRIGHT = 5.0
_CLEAR = 3.0  # a log Bayes factor


def blurred(view: View, noise: Noise, sharp: Pilot, harmonics: int | None) -> Pilot:
    """With the outline and the blur that fit best."""
    pooled = replace(noise, differ="mean")  # or the misfit would pass for the object's noise
    contrast = pooled.contrast(pooled.levels(view.values, sharp.share(view)))
    if not sharp.levels.differ_in_mean and contrast < 0.5:
        return replace(sharp, blur=0.0)  # grey values cannot place this outline
    pilot = (_faint if contrast < _FAINT else _bright)(view, pooled, sharp, harmonics)
    return replace(pilot, levels=noise.levels(view.values, pilot.share(view)))


def evidence(view: View, noise: Noise, sharp: Pilot, soft: Pilot) -> float:
    """The log Bayes factor of the blurred edge, by Laplace's method; positive if it is to be used.

    A blur of under half a pixel hardly changes an interval, and slows the chains, so it needs more.
    """
    if not soft.levels.differ_in_mean:
        return -_CLEAR
    pooled, gap = replace(noise, differ="mean"), sharp.gap(view)
    if pooled.contrast(pooled.levels(view.values, soft.share(view))) > _BRIGHT:
        noise = pooled
    levels, odds = noise.levels(view.values, gap > 0), gap / np.hypot(0.05, sharp.typical_sd / 2)
    inside, outside = (noise.log_density(view.values, levels, side) for side in (1.0, 0.0))
    mixture = np.logaddexp(log_expit(odds) + inside, log_expit(-odds) + outside).sum()
    gain = _marginal(view, noise, soft) - (mixture - _complexity(sharp))
    return gain - _CLEAR * ((soft.blur or 0.0) < 0.5)


def _faint(view: View, noise: Noise, pilot: Pilot, harmonics: int | None) -> Pilot:
    """Each of a few blurs gets an outline of its own, and is judged by its marginal likelihood."""
    widest, found = max(pilot.radius.mean() / 3, 1.0), {}
    for blur in (x for x in (3.0, 2.0, 1.0, 4.5, 7.0, 10.0, 15.0) if x <= widest):
        if blur > 3 and ((pilot := found[max(found)]).blur or 0.0) < blur / 1.6:
            break
        for _ in range(2):
            pilot = _followed(view, noise, replace(pilot, blur=blur), harmonics)
        found[_marginal(view, noise, pilot)] = pilot
    return found[max(found)]


def _bright(view: View, noise: Noise, sharp: Pilot, harmonics: int | None) -> Pilot:
    """The outline and the blur in turn."""
    pilot = replace(sharp, blur=min(sharp.radius.mean() / 5, 3.0))
    for _ in range(6):
        before, pilot = pilot, _resized(view, noise, _followed(view, noise, pilot, harmonics))
        old, new = before.blur or 0.0, pilot.blur or 0.0
        moved = max(abs(pilot.radius.mean() - before.radius.mean()), abs(new - old))
        if moved < 0.05 * np.hypot(old, PIXEL_SD):
            break
    return pilot


def _followed(view: View, noise: Noise, pilot: Pilot, harmonics: int | None) -> Pilot:
    """With the outline moved to where the grey values place it."""
    inside, outside, *_ = noise.levels(view.values, pilot.share(view))
    if inside == outside:
        return pilot
    width = np.hypot(max(pilot.blur or 0.0, TABLE_STEP * pilot.typical_sd), PIXEL_SD)
    widths = width * kl.along(kl.stretch(pilot.radius), view.angle)
    return improve(view, (view.values - outside) / (inside - outside), pilot, widths, harmonics)


def _resized(view: View, noise: Noise, pilot: Pilot) -> Pilot:
    """With the blur and the size that fit best. In a small object they trade against its level."""
    radius = pilot.radius.mean()
    view = view.where(np.abs(pilot.gap(view)) < max(0.8 * radius, 6.0))

    def moved(by: np.ndarray) -> Pilot:
        return replace(pilot, radius=pilot.radius * by[0], blur=float(np.sqrt(by[1])))

    def residuals(by: np.ndarray) -> np.ndarray:
        share = moved(by).share(view)
        return (view.values - noise.levels(view.values, share).at(share)[0]) / view.values.std()

    if not (len(view.values) and view.values.std()):
        return pilot
    widest = (0.6 * radius) ** 2
    start, bounds = [1.0, min((pilot.blur or 0.0) ** 2, widest)], ([0.7, 0], [1.3, widest])
    return moved(least_squares(residuals, start, bounds=bounds, x_scale="jac", ftol=1e-5).x)


def _marginal(view: View, noise: Noise, pilot: Pilot) -> float:
    share = pilot.share(view)
    fit = noise.log_density(view.values, noise.levels(view.values, share), share).sum()
    return float(fit) - _complexity(pilot)


def _complexity(pilot: Pilot) -> float:
    """What the outline costs: its improbability, and how much the data narrow its prior."""
    basis = kl.features(pilot.harmonics)
    sd = pilot.scale * np.sqrt(kl.spectrum(pilot.roughness, pilot.harmonics))
    white, scaled = basis.T @ (pilot.radius - pilot.radius.mean()) / len(basis) / sd, basis * sd
    narrowing = np.linalg.slogdet(np.eye(len(sd)) + scaled.T * pilot.weight @ scaled)[1]
    return float(white @ white + narrowing) / 2
