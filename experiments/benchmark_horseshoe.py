"""The horseshoe's part of `experiments.benchmark`."""

import importlib.util
import json
import time
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse as sp
from numpyro.infer import MCMC, NUTS

from hedgerow.inference.results import diagnose
from hedgerow.inference.running.sampler import Sampler
from hedgerow.inference.tracing import compiling
from hedgerow.models import horseshoe
from hedgerow.models.horseshoe.link import half_cauchy_link
from hedgerow.models.horseshoe.sampler import problems

from .common import log, peak_gigabytes, quiet_fit, timed
from .workloads import rings

SITES = ("noise", "dependence", "scale", "weights", "field", "signal")


def _adjacency(data: Any) -> Any:
    path = sp.diags([np.ones(len(data.image) - 1)] * 2, [-1, 1])
    return sp.kronsum(path, path).tocsr()


def _numpyro(data: Any, warmup: int, draws: int) -> dict[str, np.ndarray]:
    """The same model with NumPyro's own CAR, in its faster, sparse form, and NUTS's defaults."""
    adjacency = _adjacency(data)

    def model() -> None:
        noise = numpyro.sample("noise", dist.LogNormal(np.log(data.noise), 1.0))
        dependence = numpyro.sample("dependence", dist.Beta(10.0, 1.0))
        scale = numpyro.sample("scale", dist.HalfCauchy(data.noise))
        weights = numpyro.sample("weights", dist.Normal().expand(data.basis.shape).to_event())
        field = numpyro.sample("field", dist.CAR(0.0, dependence, 1.0, adjacency, is_sparse=True))
        signal = scale * half_cauchy_link(data.basis(weights)) * field.reshape(data.image.shape)
        numpyro.sample(
            "image", dist.Normal(numpyro.deterministic("signal", signal), noise), obs=data.image
        )

    method = "sequential" if jax.default_backend() == "cpu" else "vectorized"
    with jax.enable_x64(True):
        lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": 4}
        mcmc = MCMC(NUTS(model), **lengths, chain_method=method, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return jax.device_get(mcmc.get_samples(group_by_chain=True))


def _pymc(data: Any, warmup: int, draws: int) -> dict[str, np.ndarray]:
    """The same model and PyMC's NUTS. `pm.CAR` would find its eigenvalues in every step."""
    import pymc as pm
    import pytensor.tensor as pt

    adjacency, shape = _adjacency(data), data.basis.shape
    degree, (first, second) = np.ravel(adjacency.sum(1)), sp.triu(adjacency).nonzero()
    eigenvalues = np.linalg.eigvalsh(adjacency.toarray() / np.sqrt(np.outer(degree, degree)))
    with jax.enable_x64(True):
        basis = np.asarray(jax.jacfwd(data.basis)(np.zeros(shape))).reshape(len(degree), -1)
    with pm.Model():
        noise = pm.LogNormal("noise", np.log(data.noise), 1.0)
        dependence, scale = pm.Beta("dependence", 10.0, 1.0), pm.HalfCauchy("scale", data.noise)
        surface = basis @ pm.Normal("weights", shape=basis.shape[1])
        field = pm.Flat("field", shape=len(degree))
        square = degree @ field**2 - 2 * dependence * field[first] @ field[second]
        pm.Potential("car", (pt.log1p(-dependence * eigenvalues).sum() - square) / 2)
        small = pt.tan(np.pi / 4 * pt.erfc(abs(surface) / np.sqrt(2)))
        signal = pm.Deterministic("signal", scale * small ** -pt.sign(surface) * field)
        pm.Normal("image", signal, noise, observed=np.ravel(data.image))
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        found = pm.sample(draws, tune=warmup, chains=4, cores=1, random_seed=0, **quiet)
    return {name: found.posterior[name].values for name in SITES}


def _hedgerow(data: Any, draws: int | None, afresh: bool) -> dict[str, np.ndarray]:
    if afresh:
        jax.clear_caches()
        compiling._executables.clear()
    posterior = quiet_fit(data, horseshoe, draws=draws)["posterior"]
    return {name: posterior[name].values for name in SITES}


def against_peers(quick: bool) -> list[dict[str, Any]]:
    """Medians of three images. Times include compilation, and ESS is the least of all sites."""
    length, draws = (20, 20) if quick else (300, None)
    runs = {
        "NumPyro's NUTS": partial(_numpyro, warmup=length, draws=length),
        "PyMC's NUTS": partial(_pymc, warmup=length, draws=length),
        "hedgerow": partial(_hedgerow, draws=draws, afresh=True),
        "hedgerow, once compiled": partial(_hedgerow, draws=draws, afresh=False),
    }
    if not importlib.util.find_spec("pymc"):
        log("PyMC is left out. The extra 'peers' installs it.")
        del runs["PyMC's NUTS"]
    figures = {name: [] for name in runs}
    for seed in range(1 if quick else 3):
        data = horseshoe.simulate("signal1", seed=seed, size=24 if quick else 40)[0]
        for name, run in runs.items():
            sites, seconds = timed(partial(run, data))
            found = diagnose(sites, sites, None)
            figures[name].append((seconds, found.max_rhat, found.min_ess, found.min_ess / seconds))
    rows, baseline = [], np.array(figures["NumPyro's NUTS"])[:, -1]
    for name, each in figures.items():
        (seconds, rhat, ess, rate), ratios = np.median(each, 0), np.array(each)[:, -1] / baseline
        rows.append(
            {"sampler": name, "seconds": round(seconds, 1), "R-hat": round(rhat, 3)}
            | {"least ESS": round(ess), "ESS a second": round(rate, 2)}
            | {"ratio, each image": ", ".join(f"{x:.3g}" for x in np.sort(ratios))}
        )
    return rows


def _streaming() -> tuple[float, float]:
    """The bytes of the last program's arrays, and the seconds to read and write as many."""
    memory = next(reversed(compiling._executables.values())).memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    array, spent = np.ones(size // 8), []
    for _ in range(9):
        started = time.perf_counter()
        np.negative(array, out=array)
        spent.append(time.perf_counter() - started)
    return size, float(np.median(spent))


def sweeps(quick: bool) -> list[dict[str, Any]]:
    """One chain on rings. Trajectories of larger frames are kept short, so steps are shown too."""
    rows, draw = [], Sampler.draw
    for side in (64, 128) if quick else (256, 512, 724, 1023):
        spent = []

        def clocked(chains: Sampler, *asked: Any, spent: list[Any] = spent) -> Any:
            started, found = chains.seconds, (yield from draw(chains, *asked))
            if not found["path"]:  # after warm-up
                spent.append((chains.seconds - started, *_streaming()))
            return found

        # A sweep does not read the whole draws that a fit spares, so those must not count.
        with mock.patch.object(Sampler, "draw", clocked), mock.patch.object(problems, "_SPARED", 1):
            result = quiet_fit(rings(side), horseshoe, chains=1, warmup=20, draws=40)
        seconds, size, stream = np.sum(spent, 0)[0], *spent[-1][1:]
        each = seconds / json.loads(result.attrs["settings"])["draws"]
        steps = float(result["sample_stats/n_steps"].mean())
        row = {"side": side, "seconds a sweep": round(each, 3), "leapfrogs": round(steps, 1)}
        row |= {"arrays, MB": round(size / 1e6), "times one pass": round(each / stream)}
        rows.append(row | {"ns a pixel": round(1e9 * each / side**2), "peak GB": peak_gigabytes()})
    return rows


MEASUREMENTS = {"40 by 40, against peers": against_peers, "a sweep, by size": sweeps}
