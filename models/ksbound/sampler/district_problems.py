"""Check that a model suits the sweep for clusters of any size, and put its parts together."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ....inference.errors import InputError
from ....inference.kernels import Sweep
from ....inference.problems import Plan, Problem, Start, Steps, Unsuited
from ....inference.results import Run
from ....inference.settings import Settings
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    bare,
    bound,
    examined,
    traced,
    typical_sites,
    typical_value,
)
from ..areas import Areas, rough_predictor
from ..districts import DistrictLabels
from ..maths.potts import Ties
from .district_moves import HELD, LEFT_OUT, Districts, trace_terms
from .quantities import quantities
from .recognition import area_terms
from .starts import default_jump, hints

STORED = 8_000_000  # entries that the draws should keep to; they may reach twice that
_FEWEST_KEPT, _MOST_KEPT, _LARGE = 200, 2000, 250
_APART = (
    "Clusters of any size need each area's likelihood to depend on its own predictor alone, and "
    "that on its own label alone. For a model that ties the areas together, use reach=1."
)


def ties_of(target: BoundModel) -> Ties | None:
    """Those of the model's `DistrictLabels`, if it has any."""
    if not (found := traced(_ties, target).evaluate()):
        return None
    shapes = examined(typical_sites, target).shapes
    if examined(_strength, target, at=shapes).parents["strength"]:
        raise InputError(
            "The ties' strength cannot be sampled: its normalising constant is unknown."
        )
    return found[0]


def _ties(target: BoundModel) -> tuple[Any, ...]:
    trace, latent = target.trace(typical_value), target.names("latent")
    if not any(type(trace[name]["fn"]) is DistrictLabels for name in latent):
        return ()
    if set(HELD) <= set(latent) and type(trace["labels"]["fn"]) is DistrictLabels:
        ties, (own, atoms) = trace["labels"]["fn"].ties, (bare(trace[n]["fn"]) for n in HELD[:0:-1])
        periods = math.prod(target.sites["atoms"].shape) // ties.kinds
        shapes = [target.sites[name].shape for name in HELD[1:]]
        located = all(hasattr(fn, name) for fn in (own, atoms) for name in ("loc", "scale"))
        free = own.support is atoms.support is dist.constraints.real
        if located and free and shapes == [(ties.kinds, periods), (periods * ties.areas,)]:
            return (ties,)
    raise InputError(
        "DistrictLabels must be the site 'labels', beside sampled 'atoms', by kind and period, and "
        "a 'predictor' for each area. Both need a prior on all numbers, with a loc and a scale."
    )


def _strength(target: BoundModel, values: Any) -> dict[str, Any]:
    return {"strength": jnp.asarray(target.trace(values)["labels"]["fn"].ties.strength)}


def _by_area(target: BoundModel) -> dict[str, Any]:
    trace = target.trace(typical_value)
    each = {name: area_terms(trace[name]) for name in target.names("observed", "factor")}
    return {n: x for n, x in each.items() if jnp.shape(x)[:1] == target.sites["predictor"].shape}


def sample_districts(target: BoundModel, data: Areas, ties: Ties, settings: Settings) -> Steps[Run]:
    counts = data.y * (data.family != "gaussian")
    settings.check_resolution(np.linalg.norm(counts * np.log(counts + 2)))
    coordinates, observed = (
        Coordinates.of(target, hints(data), HELD),
        examined(_by_area, target).shapes,
    )
    compared = settings.log_likelihood and [x.ndim for x in observed.values()] == [1]
    rough = np.where(data.observed, rough_predictor(data.family, data.y, data.size)[0], data.centre)
    blocks = bound(Districts, trace_terms(coordinates, (*observed,)), ties, rough, compared)
    stored = target.names("latent", "deterministic")
    room = STORED // (settings.chains * target.entries(stored))
    keep, large = int(np.clip(room, _FEWEST_KEPT, _MOST_KEPT)), len(data.y) > _LARGE
    # Only the sum of the `steps` and the changes that clusters share is known, as the `trend`.
    try:
        run = yield Problem(
            Sweep(blocks, settings.kernel or "nuts", 4, (*stored, *[LEFT_OUT] * compared)),
            Start.of(coordinates, unknown=0.2),
            None,
            Plan(400, 1000, keep=keep, conditional=True, large=large),
            coordinates,
            settings,
            judged=partial(
                quantities,
                data.origin.edges,
                ("labels", "atoms", "sudden", "steps"),
                default_jump(data),
            ),
        )
    except Unsuited:
        raise InputError(_APART) from None
    if run.corrected:
        run = replace(run, diagnosis=replace(run.diagnosis, objection=f"Not converged. {_APART}"))
    return run
