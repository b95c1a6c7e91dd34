"""Fit any NumPyro model."""

from typing import Any, Unpack

import xarray as xr

from .convergence import converge
from .plan import Plan
from .predictive import within_memory
from .priors import Priors
from .results import announce, assemble
from .settings import Options, Settings
from .target import Model, Target


def sample(
    model: Model, data: Any = None, *, priors: Priors | None = None, **options: Unpack[Options]
) -> xr.DataTree:
    """Sample the posterior of a NumPyro model whose latent sites are continuous.

    Args:
        model: called as `model(**data)` for a mapping, `model()` for None, else `model(data)`.
        priors: by site name, a NumPyro or TensorFlow Probability distribution, or a number that
            fixes the site.
        seed: the same seed, chain method and device give the same draws.
        chains: 4 by default.
        warmup: iterations of tuning for each chain.
        draws: draws for each chain. If unset, sampling goes on until it has converged, or until
            `max_draws` draws a chain (32,000) or `max_seconds` (600) are spent.
        chain_method: "threads", "sequential", "vectorized" (`vmap`) or "parallel" (across
            devices). The default, "auto", uses threads on a CPU and `vmap` elsewhere.
        dtype: "float64", or "float32" for accelerators.
        progress: whether to show a progress bar.
        prior_only: simulate the prior, and data from it, instead.
        log_likelihood: add the groups `log_likelihood`, `log_prior` and `posterior_predictive`.
        kernel: "nuts" or "hmc".
        target_accept: the acceptance rate that the step size is tuned to, 0.8 by default.
        checkpoint: a folder for the sampler's progress. After an interruption, the same call goes
            on from there to the same draws. Delete the folder once the result is saved.

    Returns:
        A DataTree for ArviZ. Its `attrs` hold `converged`, `max_rhat`, `min_ess`, `divergences`.

    Example:
        >>> def model(y):
        ...     mean = numpyro.sample("mean", dist.Normal(0, 10))
        ...     numpyro.sample("y", dist.Normal(mean, 1), obs=y)
        >>> result = sample(model, {"y": np.array([0.3, 1.2])}, seed=0)
    """
    settings, plan = Settings(**options), Plan()
    with settings.precision():
        target = Target(model, data, priors)
        settings = within_memory(target, settings, plan.draws)
        run = None if settings.prior_only else converge(target, plan, settings)
        result = assemble(target, run, settings, {})
    announce(result)
    return result
