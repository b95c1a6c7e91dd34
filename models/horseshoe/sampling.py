"""Fit the spatial horseshoe."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.predictive import within_memory
from ...inference.priors import Priors
from ...inference.results import announce, assemble
from ...inference.settings import Options, Settings, one_of, real_number, whole_number
from ...inference.target import Model, Target
from ..fitting import check_data, check_priors, label
from ..noise import left_out
from . import program
from .frame import Frame, Stack
from .layout import combine, maps_group, pixel_dims, scene_group
from .paper import paper_priors
from .sampler.checks import Asked, Outcome, infer
from .sampler.cross_validation import cross_validate, redesigned
from .sampler.problems import SAMPLERS
from .sampler.quantities import THRESHOLD, TOTAL

_ALWAYS_WHOLE = 5000  # pixels in all frames, up to which each one's draws are kept
_MOST_KEPT = 500_000_000  # entries of one site
_PRIOR_ENTRIES = 10_000_000
_SECONDS_A_PIXEL = 2e-3


def fit(
    data: Frame | Stack,
    *,
    threshold: float = THRESHOLD,
    folds: int | None = None,
    sampler: str = "auto",
    keep_draws: bool | None = None,
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> xr.DataTree:
    """Sample the signal at every pixel, with its shrinkage surface.

    Args:
        data: from `prepare` or `simulate`. A stack's frames are fitted one by one.
        threshold: the signal that counts, in standard deviations of the pixel's noise.
        folds: first choose the basis by cross-validation over pixels, with this many folds. The
            scores are in the group `cross_validation`. A stack's is chosen on its strongest frame.
        sampler: "collapsed", "gibbs" or "nuts"; by default the fastest that suits the model.
        keep_draws: whether to keep every pixel's draws; by default, up to 5,000 pixels. Otherwise
            the result has running summaries of all pixels, and the draws of 1,000.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`. The
            default `max_seconds` grows with the image, to 2,000 for a megapixel.

    Returns:
        A DataTree for ArviZ, `summarize`, `predict`, `plot` and `save`.

    Example:
        >>> result = fit(data, priors={"dependence": 0.95}, seed=0)
    """
    each = data if isinstance(data, Stack) and data else [data]
    frames = [check_data(frame, Frame, "horseshoe") for frame in each]
    pixels = frames[0].image.size
    settings = Settings(**{"max_seconds": max(600.0, _SECONDS_A_PIXEL * pixels), **options})
    one_of("keep_draws", keep_draws, (None, True, False))
    check_priors(priors)
    whole = _keeps_all(keep_draws, settings, pixels * len(frames))
    asked = Asked(
        one_of("sampler", sampler, SAMPLERS), real_number("threshold", threshold, 0), whole
    )

    def bind(frame: Frame) -> Target:
        return Target(
            model or program.model,
            frame,
            paper_priors(frame) if isinstance(priors, str) else priors,
        )

    with settings.precision():
        scores, parts = None, []
        if folds is not None:
            if settings.prior_only:
                raise InputError(
                    "folds compares fits to the data, so it cannot go with prior_only."
                )
            strongest = max(frames, key=lambda frame: np.sum(frame.image**2))
            design, scores = cross_validate(
                bind, strongest, whole_number("folds", folds, 2, 100), settings, sampler
            )
            first = redesigned(frames[0], design)
            frames = [
                replace(x, basis=first.basis, origin=replace(x.origin, design=design))
                for x in frames
            ]
        for index, frame in enumerate(frames):
            own = replace(settings, seed=(settings.seed + 1_000_003 * index) % 2**63)
            if len(frames) > 1:
                asked = asked._replace(label=f"frame {index + 1} of {len(frames)}")
            parts.append(_fit_frame(bind(frame), frame, own, asked))
    if scores is not None:
        parts[0]["cross_validation"] = scores
    result = combine(parts, data.numbers) if isinstance(data, Stack) else parts[0]
    announce(result)
    return result


def _keeps_all(asked: bool | None, settings: Settings, pixels: int) -> bool:
    if settings.log_likelihood and asked is False:
        raise InputError(
            "log_likelihood=True needs every pixel's draws, so keep_draws cannot be False."
        )
    entries = pixels * settings.chains * (settings.draws or 1000)
    if asked and entries > _MOST_KEPT:
        raise InputError(
            f"keep_draws=True would store {entries * 8 / 1e9:.1f} GB. Ask for fewer draws, or use "
            "the running summaries."
        )
    fits = pixels <= _ALWAYS_WHOLE and entries <= _MOST_KEPT / 10
    return settings.log_likelihood or (fits if asked is None else asked)


def _fit_frame(target: Target, data: Frame, settings: Settings, asked: Asked) -> xr.DataTree:
    shape = data.image.shape
    dims = {name: pixel_dims(shape) for name, site in target.sites.items() if site.shape == shape}
    if data.basis is not None and "weights" in target.sites:
        named = {"polar": ("angular", "radial")}.get(
            data.origin.design.basis, ("row_spline", "col_spline")
        )
        dims["weights"] = named if len(data.basis.shape) == 2 else ("function",)
    if settings.prior_only:
        draws = settings.draws or int(
            np.clip(_PRIOR_ENTRIES // (settings.chains * data.image.size), 1, 1000)
        )
        result, outcome = assemble(target, None, replace(settings, draws=draws), dims), None
    else:
        outcome = infer(target, data, within_memory(target, settings, 1000), asked)
        result = _assembled(target, data, outcome, settings, dims)
        result["maps"] = maps_group(data, outcome.running, asked.threshold)
    _hide_masked(result, data)
    result["scene"] = scene_group(data)
    if outcome and outcome.pixels is not None:
        result["scene/sampled"] = xr.DataArray(outcome.pixels, dims="sampled_pixel")

    held = [
        f"{name} is held at {target.fixed[name]:.4g}"
        for name in data.held
        if name in target.fixed and name not in target.priors
    ]
    notes = [f"The {' and the '.join(held)}; a prior frees {'them' if held[1:] else 'it'}."] * bool(
        held
    )
    facts: dict[str, Any] = outcome.attributes if outcome else {"sampler": "none"}
    result.attrs |= facts | {"threshold": asked.threshold}
    terms, warnings = dict(data.origin.terms), [*data.origin.warnings]
    if data.origin.correlation and not ("correlation" in terms and target.reads(data.weight)):
        terms.pop("correlation", None)
        warnings.append(left_out("correlation", data.origin.correlation))
    label(
        result,
        "horseshoe",
        edited=target.model is not program.model,
        notes=[*data.origin.notes, *notes, *(outcome.notes if outcome else ())],
        warnings=[*warnings, *(outcome.warnings if outcome else ())],
        terms=terms,
    )
    return result


def _assembled(
    target: Target, data: Frame, outcome: Outcome, settings: Settings, dims: Any
) -> xr.DataTree:
    """With what is not a site of the model, or not the whole of one, added afterwards."""
    sites = dict(outcome.run.sites)
    extra = {name: sites.pop(name) for name in outcome.maps if outcome.pixels is not None}
    extra |= {TOTAL: sites.pop(TOTAL)} if TOTAL in sites and TOTAL not in target.sites else {}
    if settings.log_likelihood:  # the densities need the fit's own type
        sites = {name: x.astype(settings.dtype) for name, x in sites.items()}
    result = assemble(target, replace(outcome.run, sites=sites), settings, dims)
    for name, draws in extra.items():
        result[f"posterior/{name}"] = xr.DataArray(
            draws, dims=("chain", "draw", "sampled_pixel")[: draws.ndim]
        )
    return result


def _hide_masked(result: xr.DataTree, data: Frame) -> None:
    """Nothing bounds the signal there. The latent field stays whole, to be replayed."""
    for name, group in result.children.items():
        own = group.to_dataset()
        for site in {"signal", "local_scale"} & set(own.data_vars):
            if own[site].shape[2:] == data.image.shape:
                own[site] = own[site].copy(data=np.where(data.observed, own[site], np.nan))
        if own.sizes.get("image_kept") == data.observed.sum() < math.prod(data.image.shape):
            own = own.rename(image_kept="pixel").assign_coords(pixel=np.flatnonzero(data.observed))
        result[name] = own
