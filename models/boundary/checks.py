"""Signs, in a finished fit, that the model does not suit the image."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...inference.target import Target, unmasked
from ...inference.tracing import Snapshot
from .frame import View
from .karhunen_loeve import along, angles
from .pixels import BORDER
from .program import model
from .region import Region
from .residuals import excess_variance
from .search import Search, components, smoothing

_MOST_DRAWN = 4_000_000  # pixels; beyond, only `prepare` looks for correlated residuals


def doubts(target: Target, data: Region, sites: Mapping[str, np.ndarray]) -> list[str]:
    """Warnings for the user, from the draws of one object."""
    if "radius" not in sites:
        return []
    frame, view, size = data.origin.frame, data.view(), data.pixels.size
    radius = sites["radius"].reshape(-1, sites["radius"].shape[-1]) / size
    mean = radius.mean(0)
    gap, sd = along(mean, view.angle) - view.distance, along(radius.std(0), view.angle)
    blur = float(np.mean(sites["blur"]) / size) if "blur" in sites else 0.0

    if data.weight * _gain(data, view, gap > 0) < 12 + 1.5 * np.log(
        np.isfinite(frame.values).sum()
    ):
        order = " in the order that was asked for" if data.inside or data.inside_noise else ""
        return [
            f"No clear object{order}: the two regions differ little more than they would in pure "
            "noise, so the outline may be chance, and its band does not allow for that."
        ]
    found = []
    beyond = (
        1 - frame.contains(frame.places(data.origin.center, mean + 0.5, angles(len(mean)))).mean()
    )
    if beyond > 0.005:
        found.append(
            f"The object leaves the frame along {max(beyond, 0.01):.0%} of its outline. There the "
            "outline, and so the area, rests on the prior alone."
        )
    if _misfit(data, view, gap, 1 + 2 * sd + blur) or np.mean(radius.min(1) <= 0) > 0.05:
        found.append(
            "The object does not look star-shaped about its reference point: part of it lies "
            "beyond the outline, or the outline encloses background. Choose another center, give "
            "several, or exclude the pixels of whatever touches it."
        )
    if data.noise_floor:
        found.append(
            "A region is free of noise, or nearly so, and finer detail than the model draws would "
            f"show. A noise of at least {data.noise_floor:.3g} is therefore assumed. The band "
            "reflects that floor and the pixel grid."
        )
    elif data.weight < 1:
        found.append(
            "The residuals near the edge are not independent noise, but texture, shading or "
            "correlated noise. Each pixel therefore has a weight below 1, which widens the bands. "
            "They are approximate, and omit any bias common to the whole edge."
        )
    elif data.values.size <= _MOST_DRAWN:
        # The side of a sharp edge that a very close pixel falls on is not known.
        near = (np.abs(gap) < 6 + 2 * blur) & (np.abs(gap) > (0 if blur else 2 * sd + 0.15))
        excess = excess_variance(frame, view.pixel[near], _residuals(target, data, sites)[near])
        if excess > 1.5:
            found.append(
                f"The residuals near the edge are not independent noise: local means vary "
                f"{excess:.1f} times as much as they should. With texture, shading or correlated "
                f"noise the bands are too narrow, here by a factor of about {np.sqrt(excess):.1f}."
            )
    return found


def _gain(data: Region, view: View, inside: np.ndarray) -> float:
    """The log likelihood that two regions gain over one."""
    noise = data.noise_model
    if min(inside.sum(), (~inside).sum()) < 2:
        return 0.0
    two = noise.levels(view.values, inside)
    steps = two.inside - two.outside, two.inside_noise - two.noise
    asked = [(s, d) for s, d in zip((data.inside, data.inside_noise), steps, strict=True) if s]
    if asked and all((side == "higher") != (step > 0) for side, step in asked):
        return 0.0
    one = noise.levels(view.values, np.full(len(inside), 0.5))
    split, whole = (
        noise.log_density(view.values, two, inside),
        noise.log_density(view.values, one, 0.5),
    )
    return float(np.sum(split - whole))


def _misfit(data: Region, view: View, gap: np.ndarray, slack: np.ndarray) -> bool:
    """Whether much of the object is clearly outside the outline, or much background inside."""
    frame, inside = data.origin.frame, gap > 0
    kept = view.distance < 3 * view.distance[inside].max() + 10
    view, gap, slack, inside = view.where(kept), gap[kept], slack[kept], inside[kept]
    votes = Search(frame, data.noise_model).votes(view, inside, ~inside)
    own, _, smooth = components(frame, view, votes, inside)
    width = smoothing(votes)
    slack = slack + width / 2
    wrong = np.sum(own & (smooth > 0.7) & (gap < -slack)) + np.sum((smooth < 0.2) & (gap > slack))
    return bool(wrong > max(0.02 * inside.sum(), 4 * width**2, 6))


def _residuals(target: Target, data: Region, sites: Mapping[str, np.ndarray]) -> np.ndarray:
    """Standardised by the given model at one typical draw; NaN if it cannot say."""
    shape = np.shape(data.values)
    names = [name for name in target.names("observed") if target.sites[name].shape == shape]

    def standardise(latent: Any, arguments: Any) -> Any:
        site = target.trace(arguments, latent)[names[0]]
        fn = unmasked(site["fn"])[0]
        return (site["value"] - fn.mean) / jnp.sqrt(fn.variance)

    radius = sites["radius"]
    distance = ((radius - radius.mean((0, 1))) ** 2).sum(-1)
    typical = np.unravel_index(distance.argmin(), distance.shape)
    latent = {name: sites[name][typical] for name in target.names("latent")}
    arguments = _enlarged(target.arguments, shape) if target.model is model else target.arguments
    try:
        found = Snapshot(standardise, latent, arguments).evaluate(latent)
    except (IndexError, NotImplementedError):
        return np.full(np.sum(data.observed), np.nan)
    return found[tuple(map(slice, shape))][data.observed]


def _enlarged(arguments: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """With the pixels' arrays padded to one of a few sizes, which then share a compilation."""
    extra = [(0, -n % max(2 ** (n.bit_length() - 3), 64)) for n in shape]
    shapes = shape, tuple(n + 2 * BORDER for n in shape)
    return [
        np.pad(x, [(0, 0)] * (x.ndim - len(shape)) + extra, "edge")
        if x.shape[-len(shape) :] in shapes
        else x
        for x in arguments
    ]
