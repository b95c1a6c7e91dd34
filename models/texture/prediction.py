"""Replicated images, and the probability of lying in the patch at given places."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.arrays import numbers
from ...inference.errors import InputError
from ...inference.results import draws_of
from ...inference.settings import Settings
from ...inference.tracing import BoundModel, Model, fitted_model, fixed_sites, spaced_draws
from . import program
from .frame import without
from .layout import by_zone, frame_of, images, patches_of, scene_of
from .sampler import replay
from .summary import summarize


def predict(
    result: xr.DataTree,
    new: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    model: Model | None = None,
) -> xr.DataTree:
    """Draw images with the fitted textures and patch, or tell whether places lie in the patch.

    Args:
        result: from `fit` or `load`.
        new: indices of a series, or (row, col) pairs. They are rounded to the nearest pixel.
        draws: images for each chain; by default 100, or fewer to stay within 200 MB.
        seed: for the images.
        model: the edited model, if one was fitted; its code is not stored.

    Returns:
        Without `new`, `posterior_predictive["image"]` beside `observed_data`, in the input's units
        and with NaN where pixels were left out. With it, `predictions["probability"]`.

    Example:
        >>> predict(result, draws=1)["posterior_predictive/image"].isel(chain=0).plot()
    """
    scene = scene_of(result)
    if new is not None:
        chances = summarize(result)["probability"].values
        places = np.rint(numbers("new", new))
        places = places.reshape(-1, 1) if chances.ndim == 1 else np.atleast_2d(places)
        if (
            places.shape[1:] != (chances.ndim,)
            or not ((places >= 0) & (places < chances.shape)).all()
        ):
            raise InputError(f"new must hold places within the image, of shape {chances.shape}.")
        found = xr.Dataset({"probability": ("place", chances[tuple(places.astype(int).T)])})
        return xr.DataTree.from_dict({"predictions": found})

    model, data = fitted_model(result, model, program.model), frame_of(scene)
    chosen, each = spaced_draws(result, draws, data.image.size, 100), []
    zones = scene["zones"].values if "zones" in scene else np.zeros(data.image.shape)
    with Settings(seed=seed).precision():
        for patch in patches_of(result):
            own = without(data, zones, patch.number)
            fixed = {str(n): x.values for n, x in fixed_sites(patch.sites).items()}
            target = BoundModel(model, own, fixed)
            names, places = target.names("latent"), patch.places(zones.shape, chosen)
            sites = {x: draws_of(patch.sites, x, "predict").values[:, chosen] for x in names}
            each.append(images(own, replay.replicas(target, sites, places, seed)))
    groups = {"posterior_predictive": by_zone(each, zones).assign_coords(draw=chosen)}
    return xr.DataTree.from_dict(groups | {"observed_data": images(data, data.image)})
